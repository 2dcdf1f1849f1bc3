"""Run a case a stretch of rows at a time, so that it can be saved between them."""

import contextlib
import logging
import time
import warnings
from collections.abc import Iterator

from omegaconf import DictConfig
from torch import Tensor
from tqdm import tqdm

from torchda.cli.assimilation import continuing, fitted
from torchda.cli.assimilation.case import Case
from torchda.cli.sources import Source
from torchda.core.assimilate import assimilate_stretch, forecast
from torchda.core.divergence import CollapseWarning, DivergenceWarning
from torchda.core.method import Method, Smoother
from torchda.core.problem import Problem
from torchda.core.result import Estimates, Result
from torchda.core.state import State
from torchda.core.timeline import Timeline
from torchda.core.values import require_count, require_flag, require_within
from torchda.io.journal import Journal, Stretch

log = logging.getLogger(__name__)

MOST_ROWS, MOST_NUMBERS = 200, 2**22  # in a stretch, and in the ensembles or covariances of one
EACH = ("innovation", "innovation_var", "residual", "rejected")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """The summary reports these, once and for the whole run."""
    with warnings.catch_warnings():
        for category in (DivergenceWarning, CollapseWarning):
            warnings.simplefilter("ignore", category)
        yield


class Runner:
    def __init__(self, cfg: DictConfig, case: Case, method: Method) -> None:
        self.case, self.method, self._seed, self._screen = case, method, cfg.seed, cfg.screen
        self._like, self._times = case.system._like(), case.source.times
        self._seconds = require_within("save.seconds", cfg.save.seconds, "[0, inf]")
        self._compile = require_flag("compile", cfg.compile)
        self._hidden = None if cfg.progress is None else not cfg.progress
        self._problem = self._posed(self._times, case.source.inputs, None)
        self._record = [*fitted.needs(method, self._problem), "log_likelihood", "innovation"]
        self._try_first_rows()
        width = getattr(method, "members", getattr(method, "particles", case.state_dim))
        fitting = MOST_NUMBERS // (case.experiments * case.state_dim * width)
        default = min(max(fitting, 1), MOST_ROWS)
        self._rows = require_count("save.rows", cfg.save.rows or default, 1)

    def check(self, journal: Journal) -> None:
        """Raise unless the run can go on from these rows."""
        done, total = journal.rows, len(self._times)
        if done > total or (done == total and not journal.settled):
            raise ValueError(f"The run in {journal.folder} goes beyond the end of these data.")
        if done < total and journal.state is not None:
            self._assimilate(slice(done, done + 1), journal.state, False)

    def run(self, journal: Journal) -> None:
        """Assimilate the rows that the journal lacks."""
        total, saved = len(self._times), time.monotonic()
        bar = tqdm(total=total, initial=journal.rows, unit="row", disable=self._hidden, leave=False)
        try:
            for first in range(journal.rows, total, self._rows):
                rows = slice(first, min(first + self._rows, total))
                result = self._assimilate(rows, journal.state, rows.stop == total)
                journal.add(self._stretch(result, rows), result.state)
                bar.update(rows.stop - first)
                if (now := time.monotonic()) - saved >= self._seconds:
                    journal.save()
                    # A smoother's state grows, and saving it must stay a small part of the work.
                    saved = time.monotonic() + 20 * (time.monotonic() - now) * bool(self._seconds)
                    if bar.disable and self._seconds and rows.stop < total:
                        log.info(f"{rows.stop} of {total} rows")
        finally:
            bar.close()
            journal.save()

    def forecast(self, state: State, rows: Source) -> dict[str, Tensor]:
        ahead, inputs = rows
        problem = self._posed(ahead.t, inputs, state)
        options = {"times": ahead.t, "inputs": inputs, "record": fitted.needs(self.method, problem)}
        with quietly():
            result = forecast(self.method, self.case.system, state, len(ahead), **options)  # type: ignore[arg-type]
        assert result.filtered is not None
        return self._estimates(result.filtered, problem, 0)

    def _posed(self, times: Tensor, inputs: Tensor | None, state: State | None) -> Problem:
        system = self.case.system
        timeline = Timeline(len(times), times, inputs, state, system.dynamics, self._like)
        return Problem(system, timeline, self._like, self.case.state_dim)

    def _try_first_rows(self) -> None:
        """A mistake shows before anything is written. Some methods give no innovations."""
        rows = slice(0, 2)
        try:
            self._assimilate(rows, None, False)
        except ValueError as error:
            self._record.remove("innovation")
            self._assimilate(rows, None, False)
            log.warning(f"The run cannot be judged by its innovations. {error}")

    def _assimilate(self, rows: slice, state: State | None, last: bool) -> Result:
        case = self.case
        inputs = None if case.source.inputs is None else case.source.inputs[rows]
        with quietly():
            # The times were judged as a whole, and data.even says that they do not matter.
            warnings.filterwarnings("ignore", "times are uneven")
            return assimilate_stretch(
                self.method,
                case.system,
                case.y(rows, self._like),
                self._times[rows],
                inputs,
                state,
                last=last,
                record=self._record,
                seed=self._seed,
                screen=self._screen,
                compile=self._compile,
            )

    def _stretch(self, result: Result, rows: slice) -> Stretch:
        fields = continuing.rows_of(self.case.source.rows(rows))
        fields |= self._estimates(result, self._problem, rows.start)
        if isinstance(self.method, Smoother):
            assert result.filtered is not None
            filtered = self._estimates(result.filtered, self._problem, rows.start)
            fields |= {f"filtered_{name}": filtered[name] for name in ("mean", "var")}
        fields |= {name: self._flat(x) for name in EACH if (x := getattr(result, name)) is not None}
        if result.inflation is not None:
            fields["inflation"] = self._flat(result.inflation.expand_as(result.mean))
        if result.effective_size is not None:
            fields["effective_size"] = self._flat(result.effective_size[..., None]).amin(-1)
        if not self.case.separate:
            own = ("chi_square", "process_cov", "obs_cov")
            fields |= {name: x.cpu() for name in own if (x := getattr(result, name)) is not None}
        revised = {}
        if result.revised is not None:
            first = rows.start - result.revised.mean.shape[-2]
            revised = self._estimates(result.revised, self._problem, first)
        assert result.log_likelihood is not None
        likelihood = result.log_likelihood.sum().item()
        return Stretch(rows.start, fields, revised, likelihood, rows.stop == len(self._times))

    def _estimates(self, estimates: Estimates, problem: Problem, first: int) -> dict[str, Tensor]:
        seen, seen_var = fitted.fitted(estimates, problem, first)
        found = {
            "mean": estimates.mean,
            "var": estimates.var,
            "fitted": seen,
            "fitted_var": seen_var,
        }
        found = {name: self._flat(x) for name, x in found.items()}
        if (offset := self.case.offset) is not None:
            found["mean"] = found["mean"] + offset
            found["fitted"] = found["fitted"] + self.case.seen_offset
        return found

    def _flat(self, x: Tensor) -> Tensor:
        """(T, components), with those of separate experiments side by side."""
        return (x.transpose(0, 1).flatten(1) if self.case.separate else x).to("cpu", copy=True)
