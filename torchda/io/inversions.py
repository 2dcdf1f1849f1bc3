"""Inversions on disk, between any two of their steps."""

from typing import Any

import torch
from torch import Tensor

from torchda.core import storage
from torchda.inverse.inversion import Inversion
from torchda.inverse.method import Progress
from torchda.io import checkpoints
from torchda.io.description import first_unknown

FORMAT_VERSION = 1
RECORDS = ("failed", "diverged", "mismatch")


def save_inversion(inversion: Inversion, path: storage.PathLike) -> None:
    """Write all that an inversion needs in order to continue, for `load_inversion`."""
    if not isinstance(inversion, Inversion):
        raise ValueError(f"inversion must be an Inversion; got {type(inversion).__name__}.")
    problem, bounds = inversion._problem, inversion._bounds
    parts = {"method": inversion._method, "obs_noise": problem.obs_noise}
    if problem.geometry is not None:
        parts["geometry"] = problem.geometry
    modules = checkpoints.described(**parts)
    if unknown := first_unknown(list(modules["modules"].values())):
        raise ValueError(
            f"The inversion could not be loaded again: it holds {unknown}. Use one that is defined "
            "at the top of a module, or give localization= the weights themselves."
        )
    contents = {
        "y": problem.given,
        "lower": None if bounds is None else bounds.lower,
        "upper": None if bounds is None else bounds.upper,
        "min_members": inversion._min_members,
        "seed": inversion._seed,
        "runs": inversion.runs,
        "progress": inversion._progress._asdict(),
        **{name: getattr(inversion, f"_{name}") for name in RECORDS},
    }
    header = storage.header("inversion", FORMAT_VERSION)
    storage.write(header | modules | _moved(contents, "cpu", {}), path)


def load_inversion(
    path: storage.PathLike, *, device: torch.device | str = "cpu", trust: bool = False
) -> Inversion:
    """Continue a saved inversion. One that holds your own modules needs `trust=True`."""
    file = storage.read(path, "inversion", FORMAT_VERSION)
    try:
        parts = {
            part: checkpoints.restore(file, path, part, trust).to(device)
            for part in file["modules"]
        }
        file = _moved(file, device, {})
        progress = Progress(**file["progress"])
        options = {name: file[name] for name in ("min_members", "seed")}
        inversion = Inversion(ensemble=progress.estimate, y=file["y"], **parts, **options)
        inversion._set_bounds(file["lower"], file["upper"])
        inversion._progress, inversion.runs = progress, file["runs"]
        for name in RECORDS:
            setattr(inversion, f"_{name}", file[name])
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is incomplete, or from a newer torchda: {error!r}.") from error
    return inversion


def _moved(value: Any, device: torch.device | str, seen: dict[int, Tensor]) -> Any:
    """Tensors without their graphs. One that appears twice is still stored once."""
    if isinstance(value, dict):
        return {key: _moved(item, device, seen) for key, item in value.items()}
    if not isinstance(value, Tensor):
        return value
    if id(value) not in seen:
        # A view of part of a tensor would bring the whole of it into the file.
        partial = value.untyped_storage().nbytes() > value.nbytes
        seen[id(value)] = value.detach().to(device, copy=partial)
    return seen[id(value)]
