"""Tables for the terminal, and the JSON record of a run."""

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
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .config import Config

FORMAT_VERSION = 1


def new_table(title: str, left: list[str], right: list[str]) -> Table:
    table = Table(
        title=title, title_justify="left", box=box.SIMPLE_HEAD, padding=0, show_edge=False
    )
    for header in left + right:
        table.add_column(header, justify="left" if header in left else "right", overflow="fold")
    return table


def verdict(row: Config) -> Text:
    word = row["verdict"] or ""
    return Text(word, style="green" if word == "pass" else "bold red")


def show_notes(console: Console, notes: list[str]) -> None:
    console.print()
    for note in dict.fromkeys(notes):
        console.print(f"- {note}")
    console.print()


def show_accuracy(console: Console, suite: Config, rows: list[Config]) -> None:
    if twins := [row for row in rows if "scores" in row]:
        table = new_table(
            f"RMSE of {suite['experiments']} experiments, {suite['cycles']} cycles each, "
            f"in {suite['dtype']}",
            ["row"],
            ["N", "median", "mean", "lost", "diverged", "published", "limit", "verdict"],
        )
        for row in twins:
            table.add_row(
                row["row"],
                str(row["members"] or ""),
                f"{row['median']:.3f}",
                f"{row['mean']:.3f}",
                str(row["lost"]),
                str(row["diverged"]),
                f"{row['published']:.2f}",
                f"{row['limit']:.3f}",
                verdict(row),
            )
        console.print(table)
        tolerance = suite["tolerance"]
        notes = [
            "A row passes when its median is within the limit: the published score "
            f"+ {100 * tolerance['relative']:g}% + {tolerance['absolute']:g}.",
            f"Lost: RMSE above {suite['lost_factor']:g} times the published score. These count in "
            "the median and the mean.",
            "Diverged: not finite. These count in the median, as infinite, but not in the mean.",
        ]
        show_notes(console, notes)

    if figures := [row for row in rows if "figure" in row]:
        table = new_table(
            "Real data, in float64",
            ["row", "figure"],
            ["torchda", "reference", "tolerance", "verdict"],
        )
        for row in figures:
            table.add_row(
                row["row"],
                row["figure"],
                f"{row['value']:.5f}",
                str(row["reference"]),
                f"{row['tolerance']:g}",
                verdict(row),
            )
        console.print(table, "")


def show_speed(console: Console, suite: Config, rows: list[Config]) -> None:
    table = new_table(
        f"Microseconds per experiment and cycle: median of {suite['repeats']} runs "
        f"of {suite['cycles']} cycles",
        ["row", "batch", "side"],
        ["µs", "RMSE (n)", "precision", "threads", "ratio", "target", "verdict"],
    )
    notes = [
        "Both sides get the same truth, observations and first ensemble, and the forecast is "
        "timed. torchda runs da.assimilate, uncompiled and without gradients.",
        "Ratio: the peer's time over torchda's. RMSE: the median of the n experiments that both "
        "sides ran.",
    ]
    for row in rows:
        table.add_row(
            row["row"],
            str(row["batch"]),
            "torchda",
            *side_cells(row, "ours"),
            "" if row["ratio"] is None else f"{row['ratio']:.{1 if row['ratio'] >= 10 else 2}f}x",
            "none" if row["target"] is None else f"{row['target']:g}x",
            verdict(row),
        )
        table.add_row(f"N {row['members']}", "", row["peer"], *side_cells(row, "theirs"))
        table.add_section()
        for key, name in {"ours": "torchda", "theirs": row["peer"]}.items():
            if key in row:
                notes += row[key]["notes"]
                if diverged := sum(map(math.isinf, row[key]["scores"])):
                    notes.append(
                        f"{row['row']} at batch {row['batch']}: {diverged} of {name}'s "
                        f"{len(row[key]['scores'])} experiments diverged."
                    )
    console.print(table)
    show_notes(console, notes)


def side_cells(row: Config, key: str) -> list[str]:
    if key not in row:
        return ["-"] * 4
    side = row[key]
    return [
        f"{side['microseconds']:.1f}",
        f"{side['rmse']:.3f} ({row['shared_experiments']})",
        side["precision"],
        str(side["threads"]),
    ]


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
