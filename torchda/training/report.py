"""The comparison on test data that ends a run."""

import math
from typing import Any

from rich.table import Table
from torch import Tensor

from torchda.core.result import Result
from torchda.training.data import Experiments
from torchda.training.module import spread

FORMAT_VERSION = 1


def _standard_error(scores: Tensor) -> float | None:
    return scores.std().item() / math.sqrt(len(scores)) if len(scores) > 1 else None


def compare(data: Experiments, learned: Result, baseline: Result) -> dict[str, Any]:
    """Both methods saw the same experiments, so the gain's error comes from paired differences."""
    metrics: dict[str, Any] = {"format_version": FORMAT_VERSION}
    scores = []
    for prefix, result in {"": learned, "baseline_": baseline}.items():
        scores.append(data.score(result, data.test).double())
        mean_spread = spread(result.var[:, data.test.burn_in :]).item()
        metrics |= {
            f"{prefix}rmse": scores[-1].mean().item(),
            f"{prefix}rmse_standard_error": _standard_error(scores[-1]),
            f"{prefix}spread": mean_spread if math.isfinite(mean_spread) else None,
            f"{prefix}diverged": int((result.diverged >= 0).sum()),
        }
    gains = scores[1] - scores[0]
    return metrics | {
        "gain": gains.mean().item(),
        "gain_standard_error": _standard_error(gains),
        "experiments": len(gains),
        "cycles": data.test.y.shape[1],
    }


def table(data: Experiments, metrics: dict[str, Any]) -> Table:
    def figure(key: str, digits: int) -> str:
        return "" if metrics[key] is None else f"{metrics[key]:#.{digits}g}"

    title = "Test: " + data.test_title.format(**metrics)
    result = Table("", "RMSE", "standard error", "spread", "diverged", title=title)
    for name, prefix in {metrics["method"]: "", metrics["baseline"]: "baseline_"}.items():
        figures = figure(f"{prefix}rmse", 4), figure(f"{prefix}rmse_standard_error", 2)
        result.add_row(
            name, *figures, figure(f"{prefix}spread", 3), str(metrics[f"{prefix}diverged"])
        )
    share = (
        f" ({metrics['gain'] / metrics['baseline_rmse']:.1%})" if metrics["baseline_rmse"] else ""
    )
    result.add_row("gain", figure("gain", 3) + share, figure("gain_standard_error", 2))
    return result
