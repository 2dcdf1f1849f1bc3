"""What a training step costs, and what compiling saves of a whole run."""

import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from omegaconf import OmegaConf

import torchda as da
from torchda.cli import build
from torchda.io import checkpoints

from ..config import Config
from ..learned import quoted
from .files import WORKER

WARM_UP = 4  # windows


def compiling(seed: int, overrides: list[str], windows: int) -> dict[str, list[float]]:
    """The same run uncompiled and compiled, each in a process of its own with an empty cache."""
    with tempfile.TemporaryDirectory() as name:
        plain, compiled = (
            _run([*overrides, f"seed={seed}", f"compile={flag}"], Path(name, str(flag)))
            for flag in (False, True)
        )
        steps = [_step_seconds(plain["checkpoint"], flag, windows) for flag in (False, True)]
    working = compiled["seconds"] - compiled["compile_seconds"]
    return {
        "rmse": [plain["rmse"], compiled["rmse"]],
        "uncompiled_seconds": [plain["seconds"]],
        "compiled_seconds": [working],
        "compile_seconds": [compiled["compile_seconds"]],
        "compiled_over_uncompiled": [working / plain["seconds"]],
        "forward_ms": [1e3 * forward for forward, _ in steps],
        "step_ms": [1e3 * step for _, step in steps],
        "step_over_forward": [step / forward for forward, step in steps],
    }


def _run(words: list[str], folder: Path) -> Config:
    places = f"hydra.run.dir={quoted(folder / 'run')}", f"checkpoint_dir={quoted(folder)}"
    command = [sys.executable, str(WORKER.with_name("training_worker.py")), *words, *places]
    variables = {
        "TORCHINDUCTOR_CACHE_DIR": str(folder / "cache"),
        "OMP_NUM_THREADS": str(torch.get_num_threads()),
    }
    printed = subprocess.check_output(command, env=os.environ | variables, text=True)
    metrics = json.loads((folder / "run/metrics.json").read_text())
    return dict(metrics, compile_seconds=float(printed.split()[-1]))


def _step_seconds(checkpoint: str, compile: bool, windows: int) -> tuple[float, float]:
    """The medians of a forward pass without gradients, and of a step, on the same windows."""
    cfg = OmegaConf.create(checkpoints.read(checkpoint)["config"])
    data, method, objective = build._twin(cfg), da.load_method(checkpoint), build.objective(cfg)
    data.compile, method = compile, method.requires_grad_()
    optimizer, state, times = torch.optim.Adam(method.parameters(), 1e-5), None, []
    for window in itertools.islice(data.draw(0), WARM_UP + windows):
        marks = [time.perf_counter()]
        for learning in (False, True):
            with torch.set_grad_enabled(learning):
                result = data.run(method, data.system, window, state, training=True)
                loss = objective.cost(data, result, window).mean()
            if learning:
                optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(method.parameters(), 1.0)
                optimizer.step()
            marks.append(time.perf_counter())
        state = result.state.detach()
        times.append([later - earlier for earlier, later in itertools.pairwise(marks)])
    forward, step = map(statistics.median, zip(*times[WARM_UP:], strict=True))
    return forward, step
