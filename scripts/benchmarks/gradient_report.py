"""The terminal's tables of the gradients suite."""

from rich.console import Console

from .autoregression import PARAMETERS
from .config import Config
from .report import new_table, show_notes, verdict


def show_gradients(console: Console, suite: Config, rows: list[Config]) -> None:
    for name, series in suite["series"].items():
        if chosen := [row for row in rows if row["series"] == name]:
            show_series(console, name, series, chosen)
    if judged := [row for row in rows if row["verdict"] is not None]:
        show_targets(console, judged)
    notes = [
        "Bias, std and RMS: of the gradient, in % of the exact one's norm. After ± stands the "
        "standard error, which is also the bias that an unbiased estimator would show.",
        "Log-lik.: the mean error of the log-likelihood. An unbiased likelihood makes it negative.",
        "Cost: the time of a forward and backward pass, over that of suite.baseline with as many "
        "particles.",
    ]
    if judged:
        notes.append(
            "A row passes when each component's bias is within its target, and the mean ratio of "
            f"the likelihood to the exact one within {suite['standard_errors']:g} standard errors "
            "of 1."
        )
    show_notes(console, notes)


def show_series(console: Console, name: str, series: Config, rows: list[Config]) -> None:
    exact = ", ".join(f"{value:.2f}" for value in rows[0]["gradient"]["exact"])
    table = new_table(
        f"The {name} series, {series['steps']} steps. The exact gradient by "
        f"({', '.join(PARAMETERS)}) is ({exact})",
        ["row"],
        ["N", "runs", "bias, %", "std, %", "RMS, %", "log-lik.", "cost"],
    )
    for row in rows:
        gradient = row["gradient"]
        table.add_row(
            row["row"],
            str(row["particles"]),
            str(row["runs"]),
            f"{100 * gradient['bias']:.1f} ± {100 * gradient['bias_error']:.1f}",
            f"{100 * gradient['std']:.1f}",
            f"{100 * gradient['rms']:.1f}",
            f"{row['likelihood']['log_bias']:.2f}",
            f"{row['cost']:.1f}",
        )
    console.print(table, "")


def show_targets(console: Console, rows: list[Config]) -> None:
    table = new_table(
        "Bias in % of each component, and the likelihood over the exact one",
        ["row"],
        [*PARAMETERS, "target", "likelihood", "verdict"],
    )
    for row in rows:
        biases = zip(
            row["gradient"]["component_bias"], row["gradient"]["component_error"], strict=True
        )
        table.add_row(
            row["row"],
            *(f"{100 * bias:.2f}±{100 * error:.2f}" for bias, error in biases),
            "none" if row["target"] is None else f"{100 * row['target']:g}",
            "{ratio:.3f}±{ratio_error:.3f}".format(**row["likelihood"]),
            verdict(row),
        )
    console.print(table)
