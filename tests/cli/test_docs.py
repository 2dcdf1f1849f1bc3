"""Run every example in the README and the docs, in order and in one namespace for each page."""

import functools
import re
import shlex
import shutil
import sys
from pathlib import Path

import hydra
import pytest
import xarray as xr

from tests.cli import killing
from tests.cli.test_turbulence import TOY
from torchda.training.twin import TwinExperiments

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block that follows "`NAME`:" is that file's contents.
BLOCK = re.compile(r"(?:`([\w/]+\.(?:py|yaml|csv))`:\n\n)?^```(\w*)\n(.*?)^```", re.M | re.S)
REAL = ("nile.csv", "hudson-bay-lynx-hare.csv")
# The other suites are long, or install peers, and are only composed. tests/scripts runs them.
QUICK_BENCHMARK = {
    "suite=accuracy": ["rows=nile*"],
    "suite=gradients": ["rows=no_resampling", "suite.runs=2", "suite.use=[short]"],
}


def command(line, run, assimilate):
    """Run a command at a small size. Returns the checkpoints' folder, if it trains."""
    program, script, *words = shlex.split(line, comments=True)
    assert program in ("python", "torchda")
    if script == "scripts/bootstrap.py" or program == "torchda":
        script = f"scripts/{script if program == 'torchda' else words.pop(0)}.py"
    name = next(
        (word.partition("=")[2] for word in words if word.startswith("hydra.run.dir")), None
    )
    words = [word for word in words if "hydra.run.dir" not in word]
    if script == "scripts/train.py":
        # Lorenz-63 takes 25 steps in a cycle.
        words = ["model.steps=2"] * ("model=lorenz63" in words) + words
        words += TOY.split()[1:] * ("experiment=turbulence" in words)
        return Path(run(*words, name=name)["checkpoint"]).parent
    if script == "scripts/assimilate.py" and "--cfg" in words:
        with pytest.raises(FileNotFoundError, match=r"metrics\.json"):  # as nothing is run
            assimilate(*words)
    elif script == "scripts/assimilate.py":
        assimilate(*words, "data.cycles=10", "tuning.rows=5", name=name)
    elif script == "scripts/benchmark.py" and words[0] not in QUICK_BENCHMARK:
        with hydra.initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
            assert hydra.compose("benchmark", words).suite.rows
    elif script == "scripts/benchmark.py":
        killing.script(
            [sys.executable, ROOT / script, *words, *QUICK_BENCHMARK[words[0]]], check=True
        )
    else:
        assert script == "scripts/test.py"  # which is running now
    return None


@pytest.fixture(autouse=True)
def short_spin_up(monkeypatch):
    """No override can do this, since some models must keep a spin-up of 0."""
    begin = TwinExperiments.__init__

    @functools.wraps(begin)
    def sooner(*arguments, spin_up, **options):
        begin(*arguments, spin_up=min(spin_up, 5), **options)

    monkeypatch.setattr(TwinExperiments, "__init__", sooner)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::torchda.FailureWarning")
def test_the_links_hold_and_the_examples_run(page, run, assimilate, waves, data_file):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()

    record = xr.concat([waves] * 6, "time").assign_coords(time=range(360))
    record.rename("ssta").to_netcdf("FILE.nc")
    namespace, latest = {}, None
    sys.path.append(str(Path.cwd()))
    for file, language, block in BLOCK.findall(text):
        block = block.replace("checkpoints/NAME", latest.as_posix() if latest else "")
        for name in (name for name in REAL if name in block):
            shutil.copy(data_file(name), name)
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(block, "utf-8")
        elif language == "python":
            exec(compile(block, str(page), "exec"), namespace)
        elif language != "text":
            assert language == "bash"
            for line in block.splitlines():
                latest = command(line, run, assimilate) or latest
