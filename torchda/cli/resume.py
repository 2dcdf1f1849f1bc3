"""Checks before a run resumes from `ckpt_path`."""

from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf
from torch import nn

from torchda.io import checkpoints

# These say how long a run goes on and where it writes, and not what it learns from.
FREE = ("trainer", "ckpt_path", "checkpoint_dir", "pictures_every", "optimizer.decay_steps")
FREE += ("optimizer.final", "tuning", "facts", "data.path", "data.test_")


def read(cfg: DictConfig) -> dict[str, Any] | None:
    if cfg.ckpt_path is None:
        return None
    checkpoint = checkpoints.read(str(cfg.ckpt_path))
    if "optimizer_states" not in checkpoint:
        raise ValueError(
            f"{cfg.ckpt_path} holds weights but no optimiser, so training cannot resume from it. "
            "Use the last.ckpt of a training run."
        )
    return checkpoint


def check(cfg: DictConfig, checkpoint: dict[str, Any], module: nn.Module) -> None:
    """Refuse to continue one experiment's weights, optimiser and baseline in another."""
    then = dict(_leaves(checkpoint["config"]))
    now = dict(_leaves(OmegaConf.to_container(cfg, resolve=True)))
    # Values that follow from the data differ in their last digits between machines.
    derived = [now[key] for key in now if key.startswith("facts.") and isinstance(now[key], float)]
    changed = [
        f"{key}={then[key]} (now {now[key]})"
        for key in then
        if key in now and then[key] != now[key] and now[key] not in derived
        if not key.startswith(FREE)
    ]
    shapes = [
        {k: v.shape for k, v in w.items()} for w in (checkpoint["state_dict"], module.state_dict())
    ]
    if changed or shapes[0] != shapes[1]:
        found = ", ".join(changed[:6]) or "other data or other modules"
        raise ValueError(
            f"{cfg.ckpt_path} was trained with {found}. Repeat that run's overrides to resume it."
        )


def _leaves(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
