"""Checks before a run resumes from a checkpoint."""

import math
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchda.cli.folders import leaves
from torchda.io import checkpoints
from torchda.training.module import FilterTraining

# These settings may change: the weights, the optimiser and the best score still mean the same.
FREE = (
    *("trainer.", "facts.", "ckpt_path", "checkpoint_dir", "pictures_every"),
    *("select_untrained", "patience", "checkpoint_every", "report_crps", "max_memory"),
    *("optimizer.decay_steps", "optimizer.final", "data.path", "data.test_"),
    *("data.batch_size", "data.window", "forecast.", "rival", "compile"),
)
# What a run did before these settings existed.
LATER_KEYS = {
    "estimate": "filtered",
    "loss": "rmse",
    "weights": None,
    "optimizer.muon_lr": None,
    "data.observations_only": False,
}


def source(cfg: DictConfig, last: Path) -> str | None:
    """The run's own last checkpoint if it is being continued, and else any that it was given."""
    if last.exists():
        return str(last)
    return None if cfg.ckpt_path is None else str(cfg.ckpt_path)


def read(path: str) -> dict[str, Any]:
    checkpoint = checkpoints.read(path)
    if "optimizer_states" not in checkpoint:
        raise ValueError(
            f"{path} holds weights but no optimiser, so training cannot resume from it. "
            "Use the last.ckpt of a training run."
        )
    return checkpoint


def check(cfg: DictConfig, path: str, checkpoint: dict[str, Any], module: FilterTraining) -> None:
    """Refuse to continue one experiment's weights, optimiser and baseline in another."""
    then: dict[str, Any] = LATER_KEYS | dict(leaves(checkpoint["config"]))
    now = LATER_KEYS | dict(leaves(OmegaConf.to_container(cfg)))
    changed = [
        f"{key}={value} (now {now.get(key, 'absent')})"
        for key, value in then.items()
        if now.get(key, "absent") != value and not key.startswith(FREE)
    ]
    # A file may have moved, so its field is recognised by its standard deviation.
    same_data = cfg.data.kind != "field" or math.isclose(
        then["facts.scale"], cfg.facts.scale, rel_tol=1e-6
    )
    same_data &= checkpoint.get("data_digest") == module.data.notes().get("data_digest")
    if (
        changed
        or not same_data
        or _shapes(checkpoint["state_dict"]) != _shapes(module.state_dict())
    ):
        found = ", ".join(changed[:6]) or "other data or other modules"
        raise ValueError(
            f"{path} was trained with {found}. Repeat that run's overrides to resume it."
        )


def _shapes(weights: dict[str, Any]) -> dict[str, Any]:
    return {name: weight.shape for name, weight in weights.items()}
