"""The statement of a problem."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchda.core import families
from torchda.core.calling import requires, subject_of
from torchda.core.constraints import Constraint, checked_constraints
from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.geometry import Geometry
from torchda.core.mixture import Mixture
from torchda.core.values import current, typed_buffers

Model: TypeAlias = Callable[..., Tensor | Gaussian | Distribution]
NoiseModel: TypeAlias = Gaussian | Distribution | Callable[..., Gaussian | Distribution]
PriorModel: TypeAlias = Gaussian | Ensemble | Mixture | Distribution


def stated_dim(part: Any) -> int | None:
    """The number of components that a distribution has or a model takes, if it says."""
    if isinstance(part, Distribution):
        shape = families.shape_of(part)
        # A last axis of 1 may be that of a grid.
        return shape[-1] if part.event_shape or shape[-1:] not in [(), (1,)] else None
    dim = getattr(part, "dim", None)
    return dim if isinstance(dim, int) and dim > 0 else None


class StateSpaceModel(nn.Module):
    """xₖ = dynamics(xₖ₋₁) + process noise, and yₖ = observation(xₖ) + observation noise.

    Args:
        dynamics: A module or function from (…, X) to (…, X).
        observation: A module or function from (…, X) to (…, Y).
        prior: The state at the first row of the observations: a `Gaussian`, an `Ensemble`, a
            `Mixture` or a `torch.distributions` object.
        obs_noise, process_noise: A `Gaussian` or a `torch.distributions` object, or a module or
            function that returns one. It depends on the state if it names `x`.
        geometry: The places of the variables and the observations, for localization. A
            built-in spatial model observed through `Select` needs none.
        constraints: `Bounds` and `Angles`, for the variables that are no plain real numbers.

    A model or noise that names a parameter `t`, `dt` or `u` is given the row's time, the time
    since the row before, or the row's inputs.

    Where noise is not additive, either model may return the distribution of its output, and its
    noise is then None. Or the dynamics name `noise`, and are given draws of the process noise.
    """

    _anchor: Tensor
    _unplaced = 0  # the last variables, such as parameters, which the geometry leaves out

    def __init__(
        self,
        dynamics: Model,
        observation: Model,
        prior: PriorModel,
        obs_noise: NoiseModel | None = None,
        process_noise: NoiseModel | None = None,
        geometry: Geometry | None = None,
        *,
        constraints: Constraint | Sequence[Constraint] | None = None,
    ) -> None:
        super().__init__()
        for name, model in {"dynamics": dynamics, "observation": observation}.items():
            if isinstance(model, Gaussian | Distribution):
                raise ValueError(
                    f"{name} must be a module or a function of the state, which may return a "
                    f"distribution; got a {type(model).__name__} itself."
                )
            if not callable(model):
                raise ValueError(
                    f"{name} must be a module or a function; got {type(model).__name__}. "
                    "For a matrix, use models.Linear(matrix)."
                )
        if not isinstance(prior, PriorModel):
            raise ValueError(
                "prior must be a Gaussian, an Ensemble, a Mixture or a torch.distributions "
                f"object; got {type(prior).__name__}."
            )
        for name, noise in {"obs_noise": obs_noise, "process_noise": process_noise}.items():
            if isinstance(noise, type):
                raise ValueError(f"{name} is the class {noise.__name__}. Give an object of it.")
            if isinstance(noise, Mixture):
                raise ValueError(
                    f"{name} is a Mixture, which only a prior can be. "
                    "Use torch.distributions.MixtureSameFamily."
                )
            usable = callable(noise) or isinstance(noise, Distribution | None)
            if not usable or isinstance(noise, Ensemble):
                raise ValueError(
                    f"{name} must be a Gaussian or a torch.distributions object, or a function "
                    f"that returns one; got {type(noise).__name__}. Say what it means: "
                    "Gaussian(var=…), Gaussian(std=…) or Gaussian(cov=…)."
                )
        if not isinstance(geometry, Geometry | None):
            raise ValueError(
                "geometry must be a geometry.Euclidean or a geometry.Sphere; "
                f"got {type(geometry).__name__}."
            )
        self.dynamics, self.observation, self.prior = dynamics, observation, prior
        self.obs_noise, self.process_noise, self.geometry = obs_noise, process_noise, geometry
        self.constraints = checked_constraints(constraints)
        if self._driven() and process_noise is None:
            raise ValueError("dynamics name `noise`, so process_noise must give its distribution.")
        if self._driven() and requires(process_noise, "x"):
            raise ValueError(
                "dynamics name `noise`, so process_noise cannot also name `x`. Give it a fixed "
                "distribution, and let the dynamics scale its draws by the state."
            )
        if _names_noise(observation):
            raise ValueError(
                "observation names `noise`, but y then has no density that is known. Let "
                "observation return the distribution of y, such as Normal(0, (x / 2).exp())."
            )
        # A system of plain numbers has no other tensor for `.to()` to move.
        self.register_buffer("_anchor", torch.empty(0, device="cpu"), persistent=False)

    def _driven(self) -> bool:
        return _names_noise(self.dynamics)

    def _state_dim(self) -> int | None:
        """The size of the state, if any part states it."""
        noise = None if self._driven() else self.process_noise
        for part in (self.prior, self.dynamics, self.observation, noise):
            if dim := stated_dim(part):
                return dim
        return None if self.geometry is None else len(self.geometry.state)

    def _unstated_dim(self, hint: int) -> int:
        """The size of a state that no part states: the hint, unless a part speaks for fewer."""
        gaussians = self.prior.components if isinstance(self.prior, Mixture) else [self.prior]
        if any(isinstance(part, Gaussian) and current(part.mean).ndim for part in gaussians):
            return 1
        if isinstance(self.prior, Distribution) and families.shape_of(self.prior):
            return 1
        return min(hint, getattr(self.observation, "_least_dim", hint))

    def _places(self) -> Geometry | None:
        """The geometry as given, or as a built-in spatial model implies it."""
        implied = getattr(self.dynamics, "_geometry", None)
        if self.geometry is not None or not callable(implied):
            return self.geometry
        whole = isinstance(self.observation, nn.Identity)
        indices = slice(None) if whole else getattr(self.observation, "_selected", None)
        return None if indices is None else _with_searches(implied(indices), self.dynamics, indices)

    def _like(self) -> Tensor:
        """An empty tensor with the system's dtype and device, the prior's first."""
        parts = [
            p for p in (self.prior, self.dynamics, self.observation) if isinstance(p, nn.Module)
        ]
        tensors = [x for part in parts for x in (*part.parameters(), *typed_buffers(part))]
        tensors += [*self.parameters(), *(x for part in parts for x in part.buffers())]
        unmoved = self._anchor.is_cpu and self._anchor.dtype == torch.get_default_dtype()
        if isinstance(self.prior, Distribution) and unmoved:  # `.to()` does not reach it
            tensors = [*families.tensors_of(self.prior), *tensors]
        return next((x for x in tensors if x.is_floating_point()), self._anchor).new_empty(0)


_implied: weakref.WeakKeyDictionary[Any, tuple[Any, ...]] = weakref.WeakKeyDictionary()


def _with_searches(geometry: Geometry | None, dynamics: Any, indices: Any) -> Geometry | None:
    """A model's geometry is made anew for each run, but its neighbours need only one search."""
    if geometry is None or (isinstance(indices, Tensor) and indices.is_inference()):
        return geometry
    seen = indices if isinstance(indices, Tensor) else None
    key = geometry.state.shape, getattr(seen, "_version", None)
    earlier, its_indices, its_key = _implied.get(dynamics, (None, None, None))
    if its_indices is seen and its_key == key:
        geometry._searches, geometry._nearest = earlier._searches, earlier._nearest
    _implied[dynamics] = geometry, seen, key
    return geometry


def _names_noise(model: Model) -> bool:
    """As a second argument, and with no default: any other use of the name is the model's own."""
    return requires(model, "noise") and subject_of(model) != "noise"
