"""An inversion, step by step."""

from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.geometry import Geometry
from torchda.core.precision import networks_only
from torchda.core.random import resolve_seed
from torchda.core.values import Value, current, require, require_count
from torchda.inverse import outputs as simulator
from torchda.inverse.bounds import Bounds
from torchda.inverse.esmda import ESMDA
from torchda.inverse.method import InverseMethod, Progress, Run
from torchda.inverse.problem import InverseProblem
from torchda.inverse.result import InversionResult
from torchda.inverse.survivors import Survivors


class Inversion:
    """For a simulator that you run yourself: `ask`, run, and `tell`, until it is `done`.

    The arguments are those of `invert`. A `tell` that raises changes nothing, and can be repeated.
    `save_inversion` keeps it between any two calls.

    Ensembles can be large, so only `ask` makes a copy. Do not write into the prior's tensor before
    the first `tell`, nor into `ensemble` before the last.

    Attributes:
        runs: The number of `tell`s so far.
    """

    def __init__(
        self,
        method: InverseMethod,
        ensemble: Any,
        y: Any,
        obs_noise: Gaussian,
        *,
        lower: Value | None = None,
        upper: Value | None = None,
        geometry: Geometry | None = None,
        min_members: int = 2,
        seed: int | None = None,
    ) -> None:
        if not isinstance(method, InverseMethod):
            found = method.__name__ if isinstance(method, type) else type(method).__name__
            raise ValueError(
                "method must be a method for inverse problems, such as ESMDA(steps=4) or EnRML(); "
                f"got {'the class ' * isinstance(method, type)}{found}. Filters and smoothers "
                "run through `assimilate`."
            )
        members = _members(ensemble)
        self._method, self._seed, self.runs = method, resolve_seed(seed), 0
        self._problem = problem = InverseProblem(members, y, obs_noise, geometry)
        self._min_members = require_count("min_members", min_members, 2)
        if min_members > problem.members:
            raise ValueError(f"min_members is {min_members}, but there are {problem.members}.")
        self._set_bounds(lower, upper)
        if self._bounds is not None:
            members = self._bounds.unbound(members)
        method.prepare(problem)

        batch, device = problem.batch, members.device
        members = members.expand(*batch, -1, -1)
        predicted = problem.y.new_zeros(*batch, problem.members, problem.obs_dim)
        converged = torch.zeros(*batch, 1, 1, dtype=torch.bool, device=device)
        self._progress = Progress(members, members, predicted, converged, {})
        self._failed = torch.full((*batch, problem.members, 1), -1, device=device)
        self._diverged = torch.full((*batch, 1, 1), -1, device=device)
        self._mismatch = problem.y.new_zeros(*batch, 0)

    @property
    def done(self) -> bool:
        return self.runs >= self._method.runs or bool(self._resting.all())

    @property
    def needed(self) -> Bool[Tensor, "*batch N"]:
        """The members whose outputs `tell` will use. The others need not be run."""
        return ((self._failed < 0) & ~self._resting).squeeze(-1)

    @property
    def ensemble(self) -> Float[Tensor, "*batch n X"]:
        """The best members so far, as in `result()`."""
        return self._survivors(self._bounded(self._progress.estimate))

    def ask(self) -> Float[Tensor, "*batch N X"]:
        """A copy of the members to run. All keep their rows: a survivor stands in for a failure."""
        self._require_unfinished()
        return Survivors(self._failed < 0).stand_in(self._bounded(self._progress.trial))

    def tell(self, outputs: Any, jacobian: Any = None) -> None:
        """Take one step.

        Args:
            outputs: (*batch, N, Y), as a tensor, an array or a list. A member has failed if its
                entry is None, or is not finite where y is observed.
            jacobian: For `RML`, the derivatives of the outputs, (*batch, N, Y, X).
        """
        self._require_unfinished()
        run, failing = self._read(outputs, jacobian)
        left = (run.group.alive & ~failing).sum(-2, keepdim=True)
        lost = left < self._min_members
        causes = []
        if lost.any():
            fewest, wanted = int(left.min()), self._min_members
            causes.append(f"Too few members are left: {fewest}, and min_members is {wanted}.")
        progress = self._step(run, failing, lost)
        # Outputs that are finite can still overflow the update.
        overflowed = ~progress.trial.detach().sum((-2, -1), keepdim=True).isfinite()
        if overflowed.any():
            causes.append("The update overflowed, as some outputs are far too large.")
            lost = lost | overflowed
            progress = self._step(run, failing, lost)

        failures = simulator.listed(failing.squeeze(-1), "member") if failing.any() else "no member"
        report = " ".join([*causes, f"In run {self.runs}, {failures} failed."])
        if (lost | (self._diverged >= 0)).all():
            raise ValueError(f"{report} The last good ensemble is kept.")
        if lost.any():
            problems = simulator.listed(lost[..., 0, 0], "problem")
            simulator.warn(f"{report} The last good ensemble is kept for {problems}.")
        elif failing.any():
            simulator.warn(f"{report} The inversion goes on with the others.")
        mismatch = self._problem.mismatch(progress.predicted)
        wild = simulator.wild(mismatch, self.needed.unsqueeze(-1) & ~failing & ~lost)
        if jacobian is None and wild.any():  # with Jacobians, each member goes its own way
            members = simulator.listed(wild.squeeze(-1), "member")
            simulator.warn(
                f"In run {self.runs}, the outputs of {members} are so extreme that rounding may "
                "spoil the update. Return NaN to drop a member."
            )
        # This comes last, as a warning may be set to raise.
        self._commit(progress, mismatch, failing & ~lost, lost)

    def reschedule(self, factors: Value) -> None:
        """Replace ES-MDA's remaining steps. With those taken, the reciprocals must total 1."""
        if not isinstance(self._method, ESMDA):
            raise ValueError(f"Only ESMDA has a schedule; this is {type(self._method).__name__}.")
        self._require_unfinished()
        self._method = self._method._rescheduled(self.runs, factors, self._problem.batch)

    def result(self) -> InversionResult:
        """The result so far."""
        problem, progress = self._problem, self._progress
        known = problem.present & (self._diverged != 0) & (self.runs > 0)
        predicted = progress.predicted.where(known, torch.nan).to(problem.like)
        return InversionResult(
            ensemble=self.ensemble,
            predicted=self._survivors(predicted),
            mismatch=self._mismatch.to(problem.like),
            failed=self._failed.squeeze(-1).clone(),
            converged=(progress.converged & (self._diverged < 0))[..., 0, 0],
            diverged=self._diverged[..., 0, 0].clone(),
        )

    @property
    def _resting(self) -> Bool[Tensor, "*batch 1 1"]:
        return self._progress.converged | (self._diverged >= 0)

    def _set_bounds(self, lower: Value | None, upper: Value | None) -> None:
        self._bounds = None
        if lower is not None or upper is not None:
            self._bounds = Bounds(lower, upper, self._problem.dim, self._problem.like)
            self._problem.admit("lower and upper", self._bounds.batch)

    def _require_unfinished(self) -> None:
        if self.done:
            raise ValueError(f"The inversion is done, after {self.runs} runs. Take its result().")

    def _bounded(self, members: Tensor) -> Tensor:
        return members if self._bounds is None else self._bounds.bound(members)

    def _survivors(self, rows: Float[Tensor, "*batch N D"]) -> Float[Tensor, "*batch n D"]:
        alive = self._failed < 0
        if alive.all():
            return rows
        kept = alive.reshape(-1, alive.shape[-2]).any(0)
        return rows[..., kept, :].masked_fill(~alive[..., kept, :], torch.nan)

    def _read(self, outputs: Any, jacobian: Any) -> tuple[Run, Bool[Tensor, "*batch N 1"]]:
        """The run as it was given, and the members that failed in it."""
        problem, shape = self._problem, tuple(self._progress.predicted.shape)
        outputs = problem.mask(simulator.checked("outputs", outputs, shape, problem))
        finite = outputs.isfinite().all(-1, keepdim=True)
        if self._method.needs_jacobian != (jacobian is not None):
            need = "needs the" if jacobian is None else "takes no"
            raise ValueError(f"{type(self._method).__name__} {need} jacobian of the outputs.")
        if jacobian is not None:
            jacobian = simulator.checked("jacobian", jacobian, (*shape, problem.dim), problem)
            jacobian = jacobian.where(problem.present.unsqueeze(-1), 0)
            finite = finite & jacobian.isfinite().flatten(-2).all(-1, keepdim=True)
        run = Run(self.runs, self._seed, Survivors(self._failed < 0), outputs, jacobian)
        return run, ~finite & self.needed.unsqueeze(-1)

    def _step(self, run: Run, failing: Tensor, lost: Tensor) -> Progress:
        """The method's step. Problems that rest or are lost are shown nothing, and stay put."""
        old, idle = self._progress, self._resting | lost
        group = Survivors(run.group.alive & ~(failing & ~lost))
        used, jacobian = group.alive & ~idle, run.jacobian
        if jacobian is not None:
            jacobian = jacobian.where(used.unsqueeze(-1), 0)
            if self._bounds is not None:
                jacobian = jacobian * self._bounds.slope(old.trial).unsqueeze(-2)
        run = run._replace(group=group, outputs=run.outputs.where(used, 0), jacobian=jacobian)
        with networks_only():
            new = self._method.step(old._replace(converged=idle), run, self._problem)
        if not idle.any():
            return new
        names = [name for name in Progress._fields if name != "memory"]
        kept: Any = {name: getattr(old, name).where(idle, getattr(new, name)) for name in names}
        return new._replace(**kept)

    def _commit(self, progress: Progress, mismatch: Tensor, failing: Tensor, lost: Tensor) -> None:
        failed = self._failed.masked_fill(failing, self.runs)
        diverged = self._diverged.masked_fill(lost, self.runs)
        mismatch = Survivors(failed < 0).mean(mismatch)
        mismatch = mismatch.masked_fill(diverged >= 0, torch.nan).squeeze(-1)
        self._mismatch = torch.cat([self._mismatch, mismatch], -1)
        self._progress, self._failed, self._diverged = progress, failed, diverged
        self.runs += 1


def _members(ensemble: Any) -> Float[Tensor, "*batch N X"]:
    if isinstance(ensemble, Gaussian):
        raise ValueError(
            "ensemble must be the prior's members, (*batch, N, X); got a Gaussian. Draw them "
            "first, as in mean + std * torch.randn(N, X)."
        )
    members = current(ensemble.members if isinstance(ensemble, Ensemble) else ensemble, "ensemble")
    if members.is_complex() or members.dtype in (torch.float16, torch.bfloat16):
        raise ValueError(f"ensemble must be float32 or float64; got {members.dtype}.")
    if members.ndim < 2 or members.shape[-2] < 2 or not members.numel():
        raise ValueError(
            f"ensemble has shape {tuple(members.shape)}; expected (*batch, N, X) with at least 2 "
            "members. One parameter is (N, 1)."
        )
    if not members.detach().sum().isfinite():  # a mask would be large
        require("ensemble", members.isfinite(), members, "finite")
    if all((row == members[..., 0, :]).all() for row in members.unbind(-2)[1:]):
        raise ValueError("The members of ensemble are all the same, so no update could move them.")
    return members if members.is_floating_point() else members.double()
