"""Tables for the terminal."""

import math

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .config import Config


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


def cycle_notes(suite: Config, rows: list[Config]) -> list[str]:
    others = [row for row in rows if row["cycles"] != suite["cycles"]]
    return [f"{row['row']} runs {row['cycles']} cycles." for row in others]


def show_accuracy(console: Console, suite: Config, rows: list[Config]) -> None:
    if twins := [row for row in rows if "scores" in row]:
        table = new_table(
            f"RMSE of {suite['experiments']} experiments, {suite['cycles']} cycles each, "
            f"in {suite['dtype']}",
            ["row"],
            ["N", "median", "mean", "lost", "diverged", "µs", "published", "limit", "verdict"],
        )
        for row in twins:
            table.add_row(
                row["row"],
                str(row["members"] or ""),
                f"{row['median']:.3f}",
                f"{row['mean']:.3f}",
                str(row["lost"]),
                str(row["diverged"]),
                f"{row['microseconds']:.0f}",
                "" if row["published"] is None else f"{row['published']:.2f}",
                "" if row["limit"] is None else f"{row['limit']:.3f}",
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
            "µs: the time of one run, for each experiment and cycle.",
        ]
        notes += cycle_notes(suite, twins)
        notes += [
            f"{row['row']}: the smoothed estimate has the median {row['smoothed_median']:.3f}."
            for row in twins
            if row["smoothed_median"] is not None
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
    if twins := [row for row in rows if "shared_experiments" in row]:
        show_cycles(console, suite, twins)
    if passes := [row for row in rows if "backward" in row]:
        show_passes(console, suite, passes)
    if kalman := [row for row in rows if "missing" in row]:
        show_kalman(console, suite, kalman)
    if steps := [row for row in rows if "parameters" in row]:
        show_steps(console, suite, steps)


def show_cycles(console: Console, suite: Config, rows: list[Config]) -> None:
    table = new_table(
        f"Microseconds per experiment and cycle: median of {suite['repeats']} runs "
        f"of {suite['cycles']} cycles",
        ["row", "batch", "side"],
        ["µs", "RMSE (n)", "precision", "threads", "ratio", "target", "verdict"],
    )
    notes = [
        "Both sides get the same truth, observations and first ensemble, and the forecast is "
        "timed. torchda runs da.assimilate without gradients.",
        "Ratio: the peer's time over torchda's. RMSE: the filtering estimate's median over the n "
        "experiments that both sides ran.",
        *cycle_notes(suite, rows),
    ]
    for row in rows:
        table.add_row(
            row["row"],
            str(row["batch"]),
            "torchda",
            *side_cells(row, "ours"),
            *ratio_cells(row),
        )
        table.add_row(f"N {row['members']}", "", row["peer"], *side_cells(row, "theirs"))
        table.add_section()
        for key, name in {"ours": "torchda", "theirs": row["peer"]}.items():
            if key in row:
                notes += row[key]["notes"]
                if (seconds := row[key].get("compile_seconds")) is not None:
                    where = f"{row['row']} at batch {row['batch']}"
                    notes.append(f"{where}: compiling took {seconds:.0f} s, which is not timed.")
                if diverged := sum(map(math.isinf, row[key]["scores"])):
                    notes.append(
                        f"{row['row']} at batch {row['batch']}: {diverged} of {name}'s "
                        f"{len(row[key]['scores'])} experiments diverged."
                    )
    console.print(table)
    show_notes(console, notes)


def ratio_cells(row: Config) -> list[str | Text]:
    return [
        "" if row["ratio"] is None else f"{row['ratio']:.{1 if row['ratio'] >= 10 else 2}f}x",
        "none" if row["target"] is None else f"{row['target']:g}x",
        verdict(row),
    ]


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


def show_passes(console: Console, suite: Config, rows: list[Config]) -> None:
    table = new_table(
        f"Microseconds per experiment and cycle: median of {suite['repeats']} runs",
        ["row", "batch", "side"],
        ["µs", "RMSE", "log-lik.", "ratio", "target", "verdict"],
    )
    notes = [
        "Each side runs in a process of its own, on the same model and data. "
        "+ backward: the forward pass, then the log-likelihood's gradient by F, Q and R.",
        "RMSE and log-lik.: the mean excess over the Kalman filter's.",
    ]
    for row in rows:
        table.add_row(
            row["row"], str(row["batch"]), "torchda", *pass_cells(row, "ours"), *ratio_cells(row)
        )
        work = "+ backward" if row["backward"] else "forward"
        table.add_row(f"  {work}", "", row["peer"], *pass_cells(row, "theirs"))
        if row["backward"]:
            table.add_section()
        notes.append(
            "{row}: N {particles}, X {dim}, {cycles} cycles, {ours[precision]}, "
            "threads {ours[threads]}.".format(**row)
        )
    console.print(table)
    show_notes(console, notes)


def pass_cells(row: Config, key: str) -> list[str]:
    if key not in row:
        return ["-"] * 3
    side, exact = row[key], row["exact"]
    return [
        f"{side['microseconds']:.1f}",
        f"{side['rmse'] - exact['rmse']:+.4f}",
        f"{side['log_likelihood'] - exact['log_likelihood']:+.2f}",
    ]


def show_kalman(console: Console, suite: Config, rows: list[Config]) -> None:
    table = new_table(
        f"Microseconds per experiment and cycle: median of {suite['repeats']} runs",
        ["row", "batch", "side"],
        ["µs", "differ", "ratio", "target", "verdict"],
    )
    notes = [
        "Each side runs in a process of its own, on the same model and data.",
        "Differ: the sides' greatest difference in means, variances or log-likelihoods, over the "
        "largest of each.",
    ]
    for row in rows:
        ours, theirs = row["ours"], row.get("theirs")
        cells = [f"{ours['microseconds']:.3f}", "", *ratio_cells(row)]
        table.add_row(row["row"], str(row["batch"]), "torchda", *cells)
        note = "{row}: X {dim}, Y {observations}, {cycles} cycles, {missing:.0%} missing, "
        notes.append((note + "{ours[precision]}, threads {threads}.").format(**row))
        if theirs:
            cells = [f"{theirs['microseconds']:.3f}", f"{row['difference']:.0e}"]
            table.add_row("", "", row["peer"], *cells)
            note = "{row} at batch {batch}: {peer}'s fastest form is {theirs[form]}."
            notes += [*theirs["notes"], note.format(**row)]
        table.add_section()
    console.print(table)
    show_notes(console, notes)


def show_steps(console: Console, suite: Config, rows: list[Config]) -> None:
    table = new_table(
        f"Seconds for one ES-MDA step: median of {suite['repeats']} runs",
        ["row", "side"],
        ["s", "peak", "limit", "spread", "threads", "ratio", "target", "verdict"],
    )
    notes = [
        "Each side runs in a process of its own, and leaves the caller's ensemble as it was.",
        "Peak: resident memory beyond that after the imports, in ensembles, the input included. "
        "It is measured on Linux only.",
    ]
    for row in rows:
        limit = "none" if row["memory_target"] is None else f"{row['memory_target']:g}"
        table.add_row(row["row"], "torchda", *step_cells(row["ours"], limit), *ratio_cells(row))
        note = "{row}: {parameters:,} parameters, {members} members, {observations:,} observations."
        if theirs := row.get("theirs"):
            table.add_row("", row["peer"], *step_cells(theirs, ""))
            notes += theirs["notes"]
            note += " The shifts of the mean differ by {difference:.0e} (at most {tolerance:.0e})."
            if overwriting := theirs["overwriting_microseconds"]:
                note += f" Overwriting its input, {{peer}} takes {overwriting / 1e6:.3f} s."
        notes.append(note.format(**row))
        table.add_section()
    console.print(table)
    show_notes(console, notes)


def step_cells(side: Config, limit: str) -> list[str]:
    return [
        f"{side['microseconds'] / 1e6:.3f}",
        f"{side['peak_ensembles']:.2f}",
        limit,
        f"{side['spread']:.3f}",
        str(side["threads"]),
    ]
