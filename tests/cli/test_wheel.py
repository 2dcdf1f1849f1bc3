"""The wheel, built from the sdist, in an environment that cannot see the clone."""

import json
import os
import site
import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest
import yaml
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

ROOT = Path(__file__).resolve().parents[2]
# Searching the libraries for garbage, also at the exit, would take a quarter of each command.
QUICK_START = "import atexit, gc; gc.disable(); atexit.register(gc.freeze)"
OWN_MODEL = """
import torch, torchda

class Decay(torch.nn.Module):
    def __init__(self, **settings):
        super().__init__()
        print("package:", torchda.__file__)

    def forward(self, x):
        return 0.9 * x
"""
OWN_CONFIG = """\
# @package _global_
model: {_target_: mine.Decay}
prior: {mean: [0.0, 0.0], std: 1.0}
"""


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def build(target, source, folder):
    call(sys.executable, "-m", "hatchling", "build", "-t", target, "-d", folder, cwd=source)
    (built,) = folder.iterdir()
    return built


class Installation:
    def __init__(self, root, wheel):
        self.root, self.environment = root, root / "environment"
        venv.create(self.environment, symlinks=os.name != "nt")
        programs = self.environment / ("Scripts" if os.name == "nt" else "bin")
        python = programs / ("python.exe" if os.name == "nt" else "python")
        self.commands = {"console": [programs / "torchda"], "module": [python, "-m", "torchda"]}
        self.variables = {
            k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "XDG"))
        }
        pip = [sys.executable, "-m", "pip", "--isolated", "--python", python]
        call(*pip, "install", "--no-index", "--no-deps", "--no-compile", wheel, env=self.variables)
        # The dependencies are borrowed. Python reads no .pth file in a folder that is added like
        # this, so the editable install stays out of sight.
        (self.package,) = self.environment.glob("**/site-packages/torchda")
        lines = [*site.getsitepackages(), QUICK_START]
        (self.package.parent / "borrowed.pth").write_text("\n".join(lines))
        for name in ("HOME", "TMPDIR"):
            (root / name).mkdir()
            self.variables[name] = str(root / name)

    def files(self):
        found = (x for x in self.root.rglob("*") if x.is_file() and x.suffix != ".pyc")
        return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in found}

    def run(self, way, *words, folder):
        before = self.files()
        done = call(*self.commands[way], *words, cwd=folder, env=self.variables)
        assert self.files() == before
        return done


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("build")
    with tarfile.open(build("sdist", ROOT, folder / "sdist")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder / "source")
    (source,) = (folder / "source").iterdir()
    return build("wheel", source, folder / "wheel")


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("installation"), wheel)


def test_the_wheel_holds_the_code_the_configs_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        found = {name for name in archive.namelist() if ".dist-info/" not in name}
    code = {x.relative_to(ROOT).as_posix() for x in ROOT.glob("torchda/**/*.py")}
    configs = {f"torchda/{x.relative_to(ROOT).as_posix()}" for x in ROOT.glob("conf/**/*.yaml")}
    assert found == code | configs | {"torchda/py.typed"}


@pytest.mark.parametrize(("way", "command"), [("module", "train"), ("console", "assimilate")])
def test_both_ways_of_starting_print_the_clones_configuration(installed, way, command, tmp_path):
    """The tests below start each command in the other way."""
    done = installed.run(way, command, "--cfg", "job", folder=tmp_path)
    assert [line for line in done.stderr.splitlines() if "font cache" not in line] == []
    printed = done.stdout
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        assert printed == OmegaConf.to_yaml(compose(command))
    assert yaml.safe_load(printed)["model"]["_target_"] == "torchda.models.Lorenz96"
    assert not any(tmp_path.iterdir())


def test_torchda_train_debug_quick_writes_only_under_the_current_folder(installed, tmp_path):
    installed.run("console", "train", "debug=quick", folder=tmp_path)
    (metrics,) = tmp_path.glob("outputs/*/metrics.json")
    checkpoint = Path(json.loads(metrics.read_text("utf-8"))["checkpoint"])
    assert checkpoint.is_file()
    assert checkpoint.is_relative_to(tmp_path.resolve())
    assert {path.name for path in tmp_path.iterdir()} == {"outputs", "checkpoints"}


def test_a_model_in_the_current_folder_runs_on_the_wheels_package(installed, tmp_path):
    """`python -m` is the harder way, as it puts that folder first on the path."""
    (tmp_path / "conf" / "model").mkdir(parents=True)
    (tmp_path / "conf" / "model" / "mine.yaml").write_text(OWN_CONFIG)
    (tmp_path / "mine.py").write_text(OWN_MODEL)
    (tmp_path / "hydra.py").write_text("raise SystemExit('this file hid a dependency')")
    words = ["--config-dir", "conf", "model=mine", "method=ekf", "observation=full"]
    words += ["process_std=0.5", "data.cycles=20", "plots=false"]
    printed = installed.run("module", "assimilate", *words, folder=tmp_path).stdout
    assert f"package: {installed.package / '__init__.py'}" in printed
    assert len(list(tmp_path.glob("outputs/*/*.nc"))) == 1
