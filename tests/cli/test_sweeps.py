"""Sweeps through Hydra's launchers, and the commands in docs/clusters.md that start them."""

import json
import re
import shlex
import sys
from pathlib import Path

import hydra
import pytest
from hydra.core.config_store import ConfigStore
from joblib.externals.loky import get_reusable_executor

from tests.cli import killing
from tests.cli.test_ranks import RING, SMALL
from torchda.cli.launch import config_folder
from torchda.cli.train import main

PAGE = config_folder().parent / "docs" / "clusters.md"


@killing.needs_fork
@pytest.mark.filterwarnings("ignore:.*start method")
def test_each_job_of_joblib_has_its_own_folders_and_a_bad_one_fails_the_sweep(
    run, monkeypatch, capsys
):
    words = f"{SMALL} {RING} trainer.max_epochs=1 method=etkf inflation=constant localization=none"
    words += " -m hydra/launcher=joblib hydra.launcher.n_jobs=2 hydra.sweep.dir=sweep"
    monkeypatch.setattr(sys, "argv", ["train", *words.split(), "method.members=4,1,5"])
    # Its workers then start with the libraries loaded.
    killing.warm_context()
    monkeypatch.setattr("joblib.externals.loky.backend.context._DEFAULT_START_METHOD", "forkserver")
    try:
        with pytest.raises(SystemExit, match="1"):
            main()
    finally:
        get_reusable_executor(reuse=True).shutdown(kill_workers=True)
    assert "Error: Job 1 failed: members must be" in capsys.readouterr().err
    jobs = {path.parent.name: json.loads(path.read_text()) for path in Path().glob("*/*/metrics.*")}
    assert set(jobs) == {"0", "2"}
    assert jobs["0"]["rmse"] != jobs["2"]["rmse"]
    assert {Path(job["checkpoint"]) for job in jobs.values()} == {
        *Path.cwd().glob("checkpoints/*_[02]/best.ckpt")
    }


def composed(words):
    with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        return hydra.compose("train", words, return_hydra_config=True)


def test_the_commands_that_need_other_hardware_compose():
    lines = re.findall(r"(?:scripts/train\.py|torchda train) (.*)", PAGE.read_text("utf-8"))
    launchers = set()
    for line in lines:
        # One job of a sweep stands for all.
        words = [word.split(",")[0] for word in shlex.split(line) if word != "--multirun"]
        launchers.add(composed(words).hydra.launcher._target_.rpartition(".")[2])
    assert launchers == {"BasicLauncher", "JoblibLauncher", "SlurmLauncher"}


@pytest.mark.parametrize(
    ("launcher", "entry", "plugin"),
    [("joblib", "joblib.yaml", "joblib"), ("slurm", "submitit_slurm.yaml", "submitit")],
)
def test_without_its_plugin_a_launcher_says_what_to_install(
    launcher, entry, plugin, refusal, monkeypatch
):
    composed([])  # Hydra has then found its plugins
    monkeypatch.delitem(ConfigStore.instance().repo["hydra"]["launcher"], entry)
    message = refusal("--multirun", f"hydra/launcher={launcher}")
    assert f"`pip install hydra-{plugin}-launcher`" in message
