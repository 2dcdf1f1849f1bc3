"""The JSON record of a run."""

import json
import math
import os
import platform
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from .config import Config

FORMAT_VERSION = 1


def hardware() -> Config:
    processor = platform.processor() or platform.machine()
    # On Linux, `platform` knows the architecture but not the model.
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).partition(":")[2].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "processor": processor,
        "cores": cores,
        "torch_threads": torch.get_num_threads(),
        "system": platform.platform(),
    }


def without_infinities(value: Any) -> Any:
    """JSON has neither infinity nor NaN, so they are written as null."""
    if isinstance(value, dict):
        return {key: without_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_infinities(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, config: Config, rows: list[Config]) -> None:
    packages = {name: version(name) for name in ("torchda", "torch", "numpy", "scipy")}
    record = {
        "format_version": FORMAT_VERSION,
        "suite": config["suite"]["name"],
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version(), **packages},
        "hardware": hardware(),
        "config": config,
        "rows": rows,
    }
    path.write_text(json.dumps(without_infinities(record), indent=2) + "\n", encoding="utf-8")
