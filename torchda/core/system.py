"""The statement of a problem."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor, nn

from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.geometry import Geometry
from torchda.core.values import current, typed_buffers

Model: TypeAlias = Callable[..., Tensor]
NoiseModel: TypeAlias = Gaussian | Callable[..., Gaussian]


class StateSpaceModel(nn.Module):
    """xₖ = dynamics(xₖ₋₁) + process noise, and yₖ = observation(xₖ) + observation noise.

    Args:
        dynamics: A module or function from (…, X) to (…, X).
        observation: A module or function from (…, X) to (…, Y).
        prior: The state at the first row of the observations.
        obs_noise, process_noise: A `Gaussian`, or a module or function that returns one.
        geometry: The places of the variables and the observations, for localization. A
            built-in spatial model observed through `Select` needs none.

    A model or noise that names a parameter `t`, `dt` or `u` is given the row's time, the time
    since the row before, or the row's inputs.
    """

    _anchor: Tensor

    def __init__(
        self,
        dynamics: Model,
        observation: Model,
        prior: Gaussian | Ensemble,
        obs_noise: NoiseModel,
        process_noise: NoiseModel | None = None,
        geometry: Geometry | None = None,
    ) -> None:
        super().__init__()
        for name, model in {"dynamics": dynamics, "observation": observation}.items():
            if not callable(model):
                raise ValueError(
                    f"{name} must be a module or a function; got {type(model).__name__}. "
                    "For a matrix, use models.Linear(matrix)."
                )
        if not isinstance(prior, Gaussian | Ensemble):
            raise ValueError(
                f"prior must be a Gaussian or an Ensemble; got {type(prior).__name__}."
            )
        noises = {"obs_noise": obs_noise}
        if process_noise is not None:
            noises["process_noise"] = process_noise
        for name, noise in noises.items():
            if not callable(noise) or isinstance(noise, Ensemble):
                raise ValueError(
                    f"{name} must be a Gaussian, or a function that returns one; got "
                    f"{type(noise).__name__}. Say what it means: Gaussian(var=…), "
                    "Gaussian(std=…) or Gaussian(cov=…)."
                )
        if not isinstance(geometry, Geometry | None):
            raise ValueError(
                "geometry must be a geometry.Euclidean or a geometry.Sphere; "
                f"got {type(geometry).__name__}."
            )
        self.dynamics, self.observation, self.prior = dynamics, observation, prior
        self.obs_noise, self.process_noise, self.geometry = obs_noise, process_noise, geometry
        # A system of plain numbers has no other tensor for `.to()` to move.
        self.register_buffer("_anchor", torch.empty(0, device="cpu"), persistent=False)

    def _state_dim(self) -> int | None:
        """The size of the state, if any part states it."""
        parts = (self.prior, self.dynamics, self.observation, self.process_noise)
        stated = [getattr(part, "dim", None) for part in parts]
        stated.append(None if self.geometry is None else len(self.geometry.state))
        return next((dim for dim in stated if isinstance(dim, int) and dim > 0), None)

    def _unstated_dim(self, hint: int) -> int:
        """The size of a state that no part states: the hint, unless a part speaks for fewer."""
        if isinstance(self.prior, Gaussian) and current(self.prior.mean).ndim:
            return 1
        return min(hint, getattr(self.observation, "_least_dim", hint))

    def _places(self) -> Geometry | None:
        """The geometry as given, or as a built-in spatial model implies it."""
        implied = getattr(self.dynamics, "_geometry", None)
        if self.geometry is not None or not callable(implied):
            return self.geometry
        if isinstance(self.observation, nn.Identity):
            return implied(slice(None))
        indices = getattr(self.observation, "_selected", None)
        return None if indices is None else implied(indices)

    def _like(self) -> Tensor:
        """An empty tensor with the system's dtype and device, the prior's first."""
        parts = [
            p for p in (self.prior, self.dynamics, self.observation) if isinstance(p, nn.Module)
        ]
        tensors = [x for part in parts for x in (*part.parameters(), *typed_buffers(part))]
        tensors += [*self.parameters(), *(x for part in parts for x in part.buffers())]
        return next((x for x in tensors if x.is_floating_point()), self._anchor).new_empty(0)
