"""The training command in two processes, on loopback with gloo."""

import functools
import json
import os
import signal
import sys
import time
from pathlib import Path

import pytest
import torch

from tests.cli import killing, ranks
from tests.cli.test_train_continuing import outcome
from torchda.cli import children, cluster
from torchda.cli.train import main
from torchda.training import tuning
from torchda.training.board import Board
from torchda.training.module import FilterTraining
from torchda.training.trajectories import TrajectoryTraining

pytestmark = killing.needs_fork

SMALL = "debug=quick trainer.enable_progress_bar=false data.val_cycles=3 data.test_cycles=3"
SMALL += " data.window=2 data.windows=2 tuning.inflation=[1.05,1.2] tuning.half_width=[2]"
ONE_STEP = "model.steps=1 data.spin_up=1"
RING = f"model.dim=8 {ONE_STEP}"
TWIN = f"{SMALL} {RING} method=enkf seed=null trainer.max_epochs=3 hydra.run.dir=run"
SURROGATE = f"{RING} surrogate=mlp inflation=fixed localization=none tuning.process_std=[0.1]"
KINDS = {
    "twin": f"{RING} seed=null trainer.precision=bf16-mixed",
    "field": "experiment=field data.path=field.nc data.observe_every=5 tuning.half_width=[900]",
    "file": "model=lorenz63 model.steps=1 data.path=obs.csv",
    "trajectory": f"{SURROGATE} loss=trajectory forecast.lyapunov=1",
    "particle": f"experiment=pf_proposal {ONE_STEP} tuning.threshold=[0.5] tuning.jitter=[0]",
}
WRITING = os.O_WRONLY | os.O_RDWR
SLEEPER = f"""
import os, pathlib, runpy, time
runpy.run_path({children.__file__!r})["end_with_parent"]()
pathlib.Path("new").write_text(str(os.getpid()))
os.rename("new", "pid")
time.sleep(60)
"""


def write_data(folder, waves, times):
    waves.to_netcdf(folder / "field.nc")
    rows = [f"{k / 100},{k % 5},{k % 7},{20 + k % 3}" for k in range(times)]
    (folder / "obs.csv").write_text("\n".join(["time,x,y,z", *rows]))


def without_pictures():
    Board.figures = lambda *_: {}
    Board.show = lambda *_, **__: None
    main()


def watched(ports):
    """Run each kind, and note what this rank trains on, ends with, searches and writes."""
    notes, note = {}, {}

    def spy(owner, name, hear):
        function = getattr(owner, name)
        heard = functools.wraps(function)(lambda *given: (hear(*given), function(*given))[1])
        setattr(owner, name, heard)

    def step(module, window):
        draws = window.seed, window.y.nansum().item(), torch.initial_seed()
        note["windows"].append([len(window.y), *draws])

    def end(module):
        weights = torch.nn.utils.parameters_to_vector(module.parameters())
        note["weights"] = weights.tolist()

    def audit(event, details):
        if event == "os.mkdir" or (event == "open" and details[2] & WRITING):
            path = Path(str(details[0])).resolve()
            if Path.cwd() in path.parents and not str(details[0]).isdecimal():
                note["written"].append(str(path))

    spy(FilterTraining, "training_step", step)
    spy(TrajectoryTraining, "training_step", step)
    spy(FilterTraining, "on_train_end", end)
    spy(tuning, "search", lambda *_: note["searches"].append(1))
    sys.addaudithook(audit)
    for (kind, words), port in zip(KINDS.items(), ports, strict=True):
        note = notes[kind] = {"windows": [], "searches": [], "written": []}
        os.environ["MASTER_PORT"] = str(port)
        sys.argv = ["train", *f"{SMALL} trainer.devices=2 trainer.max_epochs=1 {words}".split()]
        without_pictures()
    print(json.dumps(notes))


def test_each_rank_has_its_own_windows_and_only_the_first_tunes_and_writes(tmp_path, waves):
    write_data(tmp_path, waves, 40)
    ends = ranks.both(functools.partial(watched, [ranks.free_port() for _ in KINDS]), [], tmp_path)
    assert [end.status for end in ends] == [0, 0], ends[0].output + ends[1].output
    first, second = (json.loads(end.output.splitlines()[-1]) for end in ends)
    assert len(ends[1].output.splitlines()) == 1
    for kind in KINDS:
        assert first[kind]["weights"] == second[kind]["weights"]
        assert len(first[kind]["windows"]) == 2
        for one, other in zip(first[kind]["windows"], second[kind]["windows"], strict=True):
            assert one[0] == other[0] == 1  # of a batch of 2
            assert all(a != b for a, b in zip(one[1:], other[1:], strict=True)), kind
        assert first[kind]["written"]
        assert second[kind]["written"] == second[kind]["searches"] == []
    assert first["twin"]["searches"] == [1]
    assert len(list(tmp_path.glob("outputs/*/metrics.json"))) == len(KINDS)
    assert len([*tmp_path.glob("outputs/*"), *tmp_path.glob("checkpoints/*")]) == 2 * len(KINDS)


def dying(rank):
    """SIGKILL that rank within the second epoch that it trains."""
    backward, steps = FilterTraining.backward, []

    def fatal(*arguments):
        steps.append(1)
        if len(steps) == 4 and os.environ["RANK"] == str(rank):
            os.kill(os.getpid(), signal.SIGKILL)
        backward(*arguments)

    FilterTraining.backward = fatal
    without_pictures()


def finishing(ports):
    """Continue the run. Then repeat it unbroken, as srun would start it on two machines."""
    without_pictures()
    print("Finished")
    seed = json.loads(Path("run/tuning.json").read_text())["seed"]
    variables = ranks.srun(os.environ.pop("RANK")) | {"MASTER_PORT": ports[0]}
    os.environ.update({name: str(value) for name, value in variables.items()})
    sys.argv = [
        "train",
        *TWIN.split(),
        f"seed={seed}",
        "hydra.run.dir=whole",
        "trainer.num_nodes=2",
    ]
    without_pictures()
    os.environ["MASTER_PORT"] = str(ports[1])
    without_pictures()  # which only rank 0 knows to be finished


def test_a_run_ends_when_either_rank_is_killed_and_goes_on_as_if_unbroken(tmp_path):
    words = [*TWIN.split(), "trainer=ddp"]
    for rank in (0, 1):
        ends = ranks.both(functools.partial(dying, rank), words, tmp_path)
        other = ends[1 - rank]
        assert (ends[rank].killed, other.status) == (True, 1), other.output
        assert "Error: Another process of this run has ended" in other.output
        assert "Traceback" not in other.output
    assert "Resuming after step 2," in other.output

    ports = ranks.free_port(), ranks.free_port()
    ends = ranks.both(functools.partial(finishing, ports), words, tmp_path)
    continued, later = ends[0].output.split("Finished")
    assert "Resuming after step 4," in continued
    assert "Tuning" not in other.output + continued
    assert outcome(tmp_path / "run") == outcome(tmp_path / "whole")
    assert len(list(tmp_path.glob("checkpoints/*"))) == 2
    assert [end.status for end in ends] == [1, 1]
    assert "whole holds an earlier run" in later


def killed_beside_a_child():
    sys.path.append(os.getcwd())
    with children.children("sleeper", 2, ""):
        while not Path("pid").exists():
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGKILL)


def is_running(pid):
    try:
        os.kill(pid, 0)
        stat = Path(f"/proc/{pid}/stat")  # an orphan may be left uncollected
        return not stat.exists() or stat.read_text().rpartition(")")[2].split()[0] != "Z"
    except (ProcessLookupError, FileNotFoundError):
        return False


def test_a_rank_that_exchanges_nothing_still_ends_with_the_one_that_started_it(tmp_path):
    (tmp_path / "sleeper.py").write_text(SLEEPER)
    assert killing.run(killed_beside_a_child, [], tmp_path).killed
    child, deadline = int((tmp_path / "pid").read_text()), time.monotonic() + 30
    while is_running(child):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def waiting_for_a_child_that_fails():
    children.GRACE = 0.1
    with children.children("no_such_module", 2, "Last words"):
        time.sleep(60)


def test_rank_0_does_not_wait_for_a_rank_that_never_connects(tmp_path):
    end = killing.run(waiting_for_a_child_that_fails, [], tmp_path)
    assert (end.status, end.output) == (1, "Last words\n")


@pytest.mark.parametrize(
    ("variables", "words", "message"),
    [
        ({}, "trainer=ddp data.batch_size=3", "batch of all 2 processes together, so it must be"),
        ({}, "trainer=ddp trainer.strategy=ddp_spawn", "not with ddp_spawn. Use trainer.strategy"),
        ({}, "trainer.num_nodes=2", "was started alone. Start one for each device"),
        ({}, "trainer.devices=0", "trainer.devices=0: "),
        (ranks.torchrun(1) | {"MASTER_PORT": 1}, "", "2 processes were started, but trainer.dev"),
        (ranks.torchrun(0) | {"MASTER_PORT": 1}, "--multirun", "Run it without torchrun"),
        (ranks.torchrun(0) | {"MASTER_PORT": ""}, "trainer=ddp", "MASTER_PORT must hold a number"),
    ],
)
def test_settings_that_cannot_work_are_refused(variables, words, message, refusal, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert message in refusal(*RING.split(), *words.split())


def test_the_tasks_of_a_slurm_job_are_ranks_only_if_several_devices_are_asked_for(monkeypatch):
    variables = ranks.srun(1) | {"SLURM_NODELIST": "gpu[07-08],cpu1", "SLURM_JOB_ID": 1230042}
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert cluster.seat(cluster.Hardware("cpu", 1, 1)) is None
    own, *place = cluster.seat(cluster.Hardware("cpu", 1, 2))
    assert (own.rank, own.size, own.local, place) == (1, 2, 0, ["gpu07", 15042])
