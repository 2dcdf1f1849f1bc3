"""The files through which a worker gets its job and hands back its timing."""

import json
import sys
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np


def write_job(folder: Path, job: Any, arrays: dict[str, Any]) -> None:
    (folder / "job.json").write_text(json.dumps(asdict(job)))
    np.savez(folder / "data.npz", **arrays)


def read_job() -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """In a worker: the job's fields and its arrays, from the folder named on the command line."""
    folder = Path(sys.argv[1])
    with np.load(folder / "data.npz") as arrays:
        return json.loads((folder / "job.json").read_text()), dict(arrays)


def write_timing(timing: Any, packages: list[str]) -> None:
    """In a worker: hand back the timing, with the versions that it ran on."""
    versions = {name: version(name) for name in packages} | {"python": sys.version.split()[0]}
    Path(sys.argv[1], "timing.json").write_text(json.dumps(asdict(timing) | {"versions": versions}))


def read_timing(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "timing.json").read_text())
