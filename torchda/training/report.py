"""The comparison on test data that ends a run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from rich.table import Column, Table
from torch import Tensor

from torchda.core.result import Result
from torchda.training.contenders import Unknown
from torchda.training.data import Experiments
from torchda.training.objectives import Likelihood, PointwiseLikelihood
from torchda.training.scoring import Scored
from torchda.training.windows import Window

FORMAT_VERSION = 1

# Each column's key, heading and significant digits.
COLUMNS = {
    "rmse": ("RMSE", 4),
    "rmse_standard_error": ("standard error", 2),
    "spread": ("spread", 3),
    "crps": ("CRPS", 4),
    "energy": ("energy score", 4),
    "log_likelihood": ("log-lik. per cycle", 5),
    "pointwise_log_likelihood": ("pointwise log-lik.", 5),
    "effective_size": ("ESS", 3),
    "diverged": ("diverged", None),
}


def diagnostics(data: Experiments, result: Result, window: Window) -> dict[str, Tensor]:
    """Means over the experiments of all that the result tells, and the count of those diverged."""
    late = slice(window.burn_in, None)
    found = {
        "rmse": data.score(result, window).mean(),
        "spread": data.spread(result, window),
        "diverged": (result.diverged >= 0).float().sum(),
    }
    if result.log_likelihood is not None:
        found["log_likelihood"] = -Likelihood().cost(data, result, window).mean()
    if result.innovation is not None:
        found[PointwiseLikelihood.name] = -PointwiseLikelihood().cost(data, result, window).mean()
    if result.effective_size is not None:
        found["effective_size"] = result.effective_size[:, late].nanmean()
    if isinstance(result, Scored):
        found |= {name: data.mean_score(result, window, name).mean() for name in result.scores}
    return {name: value.detach() for name, value in found.items()}


def pooled(parts: Sequence[Mapping[str, float]]) -> dict[str, Tensor]:
    """The diagnostics of a whole batch, from those of its equal parts."""
    columns = {name: torch.tensor([x[name] for x in parts], device="cpu") for name in parts[0]}
    return {name: x.sum() if name == "diverged" else x.nanmean() for name, x in columns.items()}


def compare(data: Experiments, results: Mapping[str, Result]) -> dict[str, Any]:
    """The scores of the results, under their prefixes: "" if learned, "baseline_", and any others.

    All saw the same experiments, so the gain's error comes from paired differences.
    """
    metrics: dict[str, Any] = {"format_version": FORMAT_VERSION} | data.described()
    scores = {prefix: data.score(x, data.test).double() for prefix, x in results.items()}
    samples = {prefix: data.replicates(x, data.test) for prefix, x in results.items()}
    for prefix, result in results.items():
        found = diagnostics(data, result, data.test) | data.ratios(result, data.test)
        metrics |= {prefix + key: x.item() if x.isfinite() else None for key, x in found.items()}
        metrics |= {
            f"{prefix}rmse": scores[prefix].mean().item(),
            f"{prefix}rmse_standard_error": _standard_error(samples[prefix]),
            f"{prefix}diverged": int(found["diverged"]),
        }
    gains = scores["baseline_"] - scores[""]
    return metrics | {
        "gain": gains.mean().item(),
        "gain_standard_error": _standard_error(samples["baseline_"] - samples[""]),
        "experiments": len(gains),
        "cycles": data.test.y.shape[1],
    }


def parameters(unknowns: Mapping[str, Unknown]) -> dict[str, dict[str, Any]]:
    return {
        name: {"start": start, "learned": constant.value.tolist()}
        | ({} if true is None else {"true": true})
        for name, (constant, start, true) in unknowns.items()
    }


def score_table(data: Experiments, metrics: dict[str, Any], names: Mapping[str, str]) -> Table:
    """One row for each prefix in `names`."""
    columns = {key: column for key, column in COLUMNS.items() if key in metrics}
    if "log_likelihood" in columns:  # a terminal has room for one of them
        columns.pop(PointwiseLikelihood.name, None)
    # On a narrow terminal, the headings wrap between their words, and the names stay whole.
    headings = [Column(text, min_width=len(text.split()[0])) for text, _ in columns.values()]
    title = "Test: " + data.test_title.format(**metrics)
    table = Table(Column(no_wrap=True), *headings, title=title, pad_edge=len(columns) < 6)
    for prefix, name in names.items():
        cells = [cell(metrics.get(prefix + key), digits) for key, (_, digits) in columns.items()]
        table.add_row(name.replace(", ", ",\n"), *cells)
    gain, baseline = metrics["gain"], metrics["baseline_rmse"]
    share = f" ({gain / baseline:.1%})" if baseline else ""
    table.add_row("gain", cell(gain, 3) + share, cell(metrics["gain_standard_error"], 2))
    return table


def parameter_table(parameters: Mapping[str, Mapping[str, Any]]) -> Table:
    table = Table("", *next(iter(parameters.values())), title="Parameters")
    for name, values in parameters.items():
        table.add_row(name, *(cell(value, 4) for value in values.values()))
    return table


def cell(value: Any, digits: int | None) -> str:
    if isinstance(value, list):
        return ", ".join(cell(item, digits) for item in value)
    return "" if value is None else str(value) if digits is None else f"{value:#.{digits}g}"


def _standard_error(scores: Tensor) -> float | None:
    return scores.std().item() / math.sqrt(len(scores)) if len(scores) > 1 else None
