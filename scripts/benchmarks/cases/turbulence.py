"""The learned LETKF on two-dimensional turbulence."""

import math
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

import torchda as da
from torchda.cli import build
from torchda.io import checkpoints
from torchda.training.forecasts import lyapunov_exponent

from ..learned import run_row

NAME = "turbulence"


def tracking(
    seed: int, overrides: list[str], runs_dir: str | None, free_runs: int
) -> dict[str, list[float]]:
    """A training run's scores, beside those of two estimates that use no observation.

    The free run is the mean of the filter's members, from the same start, in the first `free_runs`
    test experiments.
    """
    folder = Path(runs_dir or HydraConfig.get().runtime.output_dir).resolve()
    rows = {NAME: {"overrides": overrides, "seeds": [0]}}
    suite = {"runs_dir": folder, "rows": rows, "overrides": [], "quick": False}
    metrics = run_row(suite, NAME, seed, {}, print)[seed]

    cfg = OmegaConf.create(checkpoints.read(metrics["checkpoint"])["config"])
    data = build._twin(cfg)
    truth, first = data.test.truth[:, data.test.burn_in :], data.test.first(free_runs)
    blind = first._replace(y=torch.full_like(first.y, torch.nan))
    free = data.score(data.run(da.ETKF(cfg.method.members), data.system, blind), blind)
    climate = data.error(data.climate, truth)
    exponent = lyapunov_exponent(
        data.system.dynamics, first.truth[:, 0], metrics["cycles"], 0.0, data.interval, seed
    )

    tuned, grid, baseline = metrics["tuned"], cfg.tuning, metrics["baseline_rmse"]
    inside = all(min(grid[key]) < tuned[key] < max(grid[key]) for key in tuned)
    scores = ["rmse", "baseline_rmse", "gain", "gain_standard_error"]
    numbers = {key: metrics[key] for key in scores} | {
        "lyapunov_exponent": exponent,
        "tuned_inside_grid": inside,
        "baseline_over_climate": baseline / climate.mean(),
        "baseline_over_free_run": baseline / free.mean(),
        "gain_in_standard_errors": metrics["gain"] / (metrics["gain_standard_error"] or math.nan),
        "diverged": metrics["diverged"] + metrics["baseline_diverged"],
    }
    lists = {"climate_rmse": climate.tolist(), "free_run_rmse": free.tolist()}
    return lists | {key: [math.nan if x is None else float(x)] for key, x in numbers.items()}
