"""Tapers: weights that fall with the distance between an observation and a variable."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchda.analysis.ensemble import column_lengths
from torchda.analysis.support import EDGE, allow_all_pairs, reach_of
from torchda.core.calling import Call, parameters_of
from torchda.core.geometry import Geometry
from torchda.core.problem import Problem
from torchda.core.values import (
    Value,
    broadcast_batches,
    cast,
    current,
    require,
    require_components,
    require_non_negative,
    store,
    to_tensor,
)
from torchda.linalg.basic import widest

Localization = Callable[..., Tensor]

OFFERED = ("offset", "rise", "observation", "variable")


def gaspari_cohn(r: Tensor) -> Tensor:
    """The fifth-order function of Gaspari & Cohn (1999, eq. 4.10), at distance / half-width."""
    near, far = r.clamp(max=1), r.clamp(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    # In this factored form the outer piece cannot round to a negative weight.
    outer = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return torch.where(r < 1, inner, outer) * (r < 2 * (1 - EDGE))


class _Taper(nn.Module):
    """A shape with one length: a scalar, a grid (G, 1), or one for each variable (X,)."""

    def __init__(self, name: str, length: Value) -> None:
        super().__init__()
        self._name = name
        store(self, name, length)
        self._check()

    def _check(self) -> None:
        length = current(getattr(self, self._name))
        require(self._name, length > 0, length, "positive")

    def _scaled(
        self, distance: Float[Tensor, "Y X"], variable: Int[Tensor, "#Y X"] | None = None
    ) -> Float[Tensor, "*batch Y X"]:
        self._check()
        length = cast(getattr(self, self._name), distance)
        if length.ndim == 0:
            return distance / length
        if variable is not None and length.shape[-1] > 1:
            return distance / length[..., variable]
        require_components(self._name, length, distance.shape[-1] if distance.ndim else 1)
        return distance / (length.unsqueeze(-2) if distance.ndim > 1 else length)

    def _times_length(self, factor: float) -> float:
        """One bound for all experiments and variables."""
        return factor * current(getattr(self, self._name)).detach().max().item()

    @property
    def _per_variable(self) -> bool:
        return current(getattr(self, self._name)).shape[-1:] not in ((), (1,))


class GaspariCohn(_Taper):
    """The usual bell-shaped taper. It is 5/24 at the half-width, and zero from twice that."""

    def __init__(self, half_width: Value) -> None:
        super().__init__("half_width", half_width)

    @property
    def _support(self) -> float:
        return self._times_length(2)

    def forward(self, distance: Tensor, variable: Tensor | None = None) -> Tensor:
        return gaspari_cohn(self._scaled(distance, variable))


class GaussianTaper(_Taper):
    """exp(−distance² / (2 std²)), and zero beyond four times `std`."""

    def __init__(self, std: Value) -> None:
        super().__init__("std", std)

    @property
    def _support(self) -> float:
        return self._times_length(4)

    def forward(self, distance: Tensor, variable: Tensor | None = None) -> Tensor:
        r = self._scaled(distance, variable)
        return torch.exp(-r.square() / 2) * (r <= 4 * (1 + EDGE))


class StepTaper(_Taper):
    """One up to and including `radius`, and zero beyond. Its gradient in `radius` is zero."""

    def __init__(self, radius: Value) -> None:
        super().__init__("radius", radius)

    @property
    def _support(self) -> float:
        return self._times_length(1)

    def forward(self, distance: Tensor, variable: Tensor | None = None) -> Tensor:
        # `ceil` keeps the radius in the graph, so that `backward` works as for any other taper.
        return (2 - (self._scaled(distance, variable) / (1 + EDGE)).ceil()).clamp(0, 1)


class SeparableTaper(nn.Module):
    """A taper over the distance, times one over the difference between the geometry's levels.

    Args:
        horizontal: Any taper over distance or offset.
        vertical: Likewise, in the unit of the levels. Its offsets have one axis.
    """

    def __init__(self, horizontal: Localization, vertical: Localization) -> None:
        super().__init__()
        for name, part in {"horizontal": horizontal, "vertical": vertical}.items():
            if not callable(part) or isinstance(part, type) or by_correlation(part):
                raise ValueError(
                    f"{name} must be a taper over distance, such as GaspariCohn(half_width); "
                    f"got {part!r}."
                )
        self.horizontal, self.vertical = horizontal, vertical

    @property
    def _support(self) -> float | None:
        return reach_of(self.horizontal)

    @property
    def _vertical_support(self) -> float | None:
        return reach_of(self.vertical)

    @property
    def _per_variable(self) -> bool:
        return tells_variables_apart(self.horizontal) or tells_variables_apart(self.vertical)

    def forward(
        self,
        distance: Float[Tensor, "Y X"],
        offset: Float[Tensor, "Y X d"] | None = None,
        rise: Float[Tensor, "Y X"] | None = None,
        observation: Int[Tensor, "Y 1"] | None = None,
        variable: Int[Tensor, "#Y X"] | None = None,
    ) -> Float[Tensor, "*batch Y X"]:
        rise = torch.zeros_like(distance) if rise is None else rise
        pair = {"rise": rise, "observation": observation, "variable": variable}
        across = Call("horizontal", self.horizontal, OFFERED)(distance, offset=offset, **pair)
        up = Call("vertical", self.vertical, OFFERED)(rise.abs(), offset=rise[..., None], **pair)
        across, up = checked_weights(across, distance), checked_weights(up, distance)
        broadcast_batches({"horizontal": across.shape[:-2], "vertical": up.shape[:-2]})
        return across * up


def tells_variables_apart(localization: Any) -> bool:
    """Whether a weight depends on which variable or observation it is for."""
    built_in = (GaspariCohn, GaussianTaper, StepTaper, SeparableTaper)
    if getattr(type(localization), "forward", None) in [cls.forward for cls in built_in]:
        return bool(localization._per_variable)
    named = parameters_of(localization) if callable(localization) else None
    return "variable" in (named or ()) or "observation" in (named or ())


def check_localization(localization: object) -> None:
    if localization is not None and (not callable(localization) or isinstance(localization, type)):
        raise ValueError(
            "localization must be a taper such as GaspariCohn(half_width), or None; "
            f"got {localization!r}."
        )


def by_correlation(localization: Localization) -> bool:
    """Whether it takes the ensemble's correlations, in place of distances."""
    return next(iter(parameters_of(localization) or ()), None) == "correlation"


def taper_weights(
    localization: Localization,
    problem: Problem,
    between_observations: bool = False,
    cause: str | None = None,
) -> Float[Tensor, "*batch Y X"]:
    """The weight of each observation at each variable, or at each other observation.

    `cause` says why all of them are needed at once, should they be very many.
    """
    if by_correlation(localization):
        raise ValueError(
            "Localization by correlation is for the filters and for `invert`. Here, use a taper "
            "over distance, such as GaspariCohn(half_width)."
        )
    geometry = problem.geometry
    if geometry is None:
        raise ValueError(
            "Localization needs a geometry, and this system has none. Give StateSpaceModel "
            "geometry=geometry.Euclidean(…) or geometry.Sphere(…), or use no localization."
        )
    if between_observations and getattr(localization, "_per_variable", False):
        raise ValueError(
            "A taper with one length for each variable cannot weight pairs of observations, as "
            "the EnKF must. Give it a scalar or a grid of shape (G, 1), or use the LETKF."
        )
    if between_observations:
        allow_all_pairs(problem.obs_dim, problem.obs_dim)
        offset, levels = geometry.offsets(geometry.obs, geometry.obs), geometry.obs_levels
        rise = None if levels is None else rises(levels, levels)
        weights = weights_at(localization, offset, problem.like, rise=rise)
    else:
        allow_all_pairs(problem.obs_dim, problem.state_dim, cause)
        weights = weights_towards(localization, geometry, geometry.state, problem.like)
    problem.admit("localization", weights.shape[:-2])
    return weights if between_observations else reaching_unplaced(weights, problem)


def weights_towards(
    localization: Localization,
    geometry: Geometry,
    places: Float[Tensor, "... X d"],
    like: Tensor,
    chosen: slice = slice(None),
) -> Float[Tensor, "*batch Y X"]:
    """The weight of every observation at the chosen variables, if those were at `places`."""
    check_lengths(localization, len(geometry.state))
    seen, own = geometry.obs_levels, geometry.state_levels
    return weights_at(
        localization,
        geometry.offsets(geometry.obs, places[..., chosen, :]),
        like,
        rise=None if seen is None or own is None else rises(seen, own[chosen]),
        observation=torch.arange(len(geometry.obs), device=like.device).unsqueeze(-1),
        variable=torch.arange(len(geometry.state), device=like.device)[None, chosen],
    )


def check_lengths(localization: Localization, variables: int) -> None:
    """A taper that is given some variables' indices cannot tell how many there are."""
    for part in localization.modules() if isinstance(localization, nn.Module) else ():
        if isinstance(part, _Taper):
            require_components(part._name, current(getattr(part, part._name)), variables)


def rises(
    a: Float[Tensor, "*batch A"], b: Float[Tensor, "*batch B"]
) -> Float[Tensor, "*batch A B"]:
    """Each level of a, less each of b. What has no level is beside everything."""
    return (widest(a).unsqueeze(-1) - widest(b).unsqueeze(-2)).nan_to_num()


def reaching_unplaced(weights: Tensor, problem: Problem) -> Float[Tensor, "*batch Y X"]:
    """A variable that has no place is near every observation."""
    count = problem.system._unplaced
    return nn.functional.pad(weights, (0, count), value=1) if count else weights


class CorrelationTaper:
    """A localization that names `correlation`, made ready for one run.

    It may also name `members` and `observations`, the two counts, each (*batch, 1, 1).
    """

    def __init__(self, localization: Localization, problem: Problem, members: int) -> None:
        self._call = Call("localization", localization, ("members", "observations"))
        allow_all_pairs(problem.obs_dim, problem.state_dim)
        self._members = problem.like.new_full((1, 1), members)
        trial = problem.like.new_zeros(members, 1)
        problem.admit("localization", self(trial, trial, problem.obs_dim).shape[:-2])

    def __call__(
        self, s: Float[Tensor, "*batch N Y"], z: Float[Tensor, "*batch N X"], count: Tensor | int
    ) -> Float[Tensor, "*batch Y X"]:
        correlation = (s / column_lengths(s)).mT @ (z / column_lengths(z))
        observations = (count + 0 * self._members[0, 0])[..., None, None]
        return weights_by_correlation(self._call, correlation, self._members, observations)


def weights_by_correlation(
    call: Call, correlation: Float[Tensor, "*batch Y X"], members: Tensor, observations: Tensor
) -> Float[Tensor, "*batch Y X"]:
    # An experiment that overflows is reported once its update is made.
    correlation = correlation.nan_to_num().clamp(-1, 1)
    weights = call(correlation, members=members, observations=observations)
    return checked_weights(weights, correlation)


def weights_at(
    localization: Localization,
    offset: Float[Tensor, "*batch Y X d"],
    like: Tensor,
    *,
    rise: Float[Tensor, "Y X"] | None = None,
    observation: Int[Tensor, "Y 1"] | None = None,
    variable: Int[Tensor, "#Y X"] | None = None,
) -> Float[Tensor, "*batch Y X"]:
    call = Call("localization", localization, OFFERED)
    if "rise" in call.names and rise is None:
        raise ValueError(
            "The localization is over levels, but there are none here. Give the geometry "
            "state_levels= and obs_levels=."
        )
    if variable is None and (call.needs("variable") or call.needs("observation")):
        raise ValueError(
            "A taper that names `variable` or `observation` weighs only an observation at a "
            "variable of a state. Use it with the LETKF, the EnKS or the IEnKS."
        )
    distance = torch.linalg.vector_norm(offset, dim=-1).to(like)
    weights = call(
        distance,
        offset=offset.to(like) if "offset" in call.names else None,
        rise=None if rise is None else rise.to(like),
        observation=observation,
        variable=variable,
    )
    return checked_weights(weights, distance)


def checked_weights(weights: Any, like: Float[Tensor, "*batch Y X"]) -> Float[Tensor, "*batch Y X"]:
    weights = to_tensor("A localization weight", weights)
    if weights.shape[-2:] != like.shape[-2:]:
        raise ValueError(
            f"localization returned shape {tuple(weights.shape)}; "
            f"expected (*batch, {like.shape[-2]}, {like.shape[-1]})."
        )
    require_non_negative("A localization weight", weights)
    return weights.to(like)
