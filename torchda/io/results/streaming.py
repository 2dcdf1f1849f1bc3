"""A run of any length, whose results go to a file as they are made."""

import contextlib
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchda.core import arguments, storage
from torchda.core.assimilate import assimilate
from torchda.core.labelled import labels_apart
from torchda.core.method import Method, Smoother
from torchda.core.state import State
from torchda.core.system import StateSpaceModel
from torchda.core.values import Value, require_count
from torchda.io.results.dataset import of_result
from torchda.io.results.growing import GrowingFile
from torchda.io.results.rows import Rows

# By default, a first stretch tells the size of a row, and the others hold about so many bytes.
FIRST_ROWS, MOST_ROWS, BYTES = 2, 1000, 2**24


@torch.no_grad()
def assimilate_to_file(
    method: Method,
    system: StateSpaceModel,
    y: Any,
    path: storage.PathLike,
    *,
    rows: int | None = None,
    times: Any = None,
    inputs: Any = None,
    state: State | None = None,
    record: Collection[str] = (),
    seed: int | None = None,
    progress: bool | None = None,
    screen: Value | None = None,
    compile: bool = False,
) -> State:
    """Write what `assimilate` would return to NetCDF, holding only some rows at a time.

    Args:
        y: As for `assimilate`. Only the rows at hand are read from an array that is on disk, as
            xarray's or a memory map. Or an iterator of consecutive stretches of rows.
        path: A file that does not exist yet. If the run stops, it keeps the stretches so far.
        rows: How many are assimilated and written together, unless `y` is an iterator.
        times, inputs: For all rows. The other options are those of `assimilate` too.

    Returns:
        The state after the last row. No gradient is kept.
    """
    arguments.check_roles(method, system, state)
    if isinstance(method, Smoother) and method.lag is None:
        raise ValueError(
            f"This {type(method).__name__} holds every row until the last, so a file saves no "
            "memory. Use a filter, or a smoother with a lag."
        )
    rows = None if rows is None else require_count("rows", rows, 1)
    file, whole = GrowingFile(path), None if isinstance(y, Iterator) else Rows.of_y(y, system)
    total, named = None if whole is None else whole.count, {"times": times, "inputs": inputs}
    beside = {name: Rows(name, x, total) for name, x in named.items() if x is not None}
    run = partial(assimilate, method, system, record=record, seed=seed, screen=screen)

    hidden = None if progress is None else not progress
    bar = tqdm(total=total, unit="row", delay=2, leave=False, disable=hidden)
    with contextlib.closing(file), bar:
        for part in y if whole is None else _stretches(whole, rows, file):
            values, own_times, labelled = labels_apart(part, None)
            count = arguments.observations(values, system).shape[-2]
            options = {name: x.cut(file.rows, count) for name, x in beside.items()}
            result = run(part, state=state, progress=False, compile=compile, **options)
            state, stretch = result.state, of_result(result, None, None, True, keep_gaps=True)
            if labelled is not None and own_times is None and times is None:
                # Its labels only count the rows, and start anew in each stretch.
                counted = stretch["time"].variable.copy(data=file.rows + np.arange(count))
                stretch = stretch.assign_coords(time=counted)
            file.add(stretch)
            del result, stretch  # before the next are made
            bar.update(count)
    if state is None or not file.rows:
        raise ValueError("y gave no rows, so nothing was written. An iterator can be used once.")
    return state


def _stretches(whole: Rows, rows: int | None, file: GrowingFile) -> Iterator[Any]:
    """Each is cut once the file has the one before."""
    while left := whole.count - file.rows:
        fitting = min(max(BYTES // file.row_bytes, 1), MOST_ROWS) if file.rows else FIRST_ROWS
        yield whole.cut(file.rows, min(rows or fitting, left))
