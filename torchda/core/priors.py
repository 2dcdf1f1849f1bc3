"""A prior of any kind, made ready for one run."""

from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution

from torchda.core import families
from torchda.core.distributions import Ensemble
from torchda.core.laws import Draw, law_around
from torchda.core.mixture import Components
from torchda.core.noise import Noise
from torchda.core.operator import batch_of
from torchda.core.random import generator_for
from torchda.core.system import PriorModel
from torchda.core.values import cast


class Prior:
    """Attributes:
    form: The Gaussian, the mixture or the other distribution that it is.
    members: The members that it was given as, or None.
    """

    form: Noise | Components | Distribution

    def __init__(self, prior: PriorModel, dim: int, like: Tensor) -> None:
        self._dim, self._like = dim, like
        if isinstance(prior, Distribution):
            self.form = families.adopt("prior", prior, dim, like)
        else:
            self.form = prior.factored("prior", dim, like)
        self.members = cast(prior.members, like) if isinstance(prior, Ensemble) else None

    @cached_property
    def matched(self) -> Noise:
        """The Gaussian with its mean and covariance."""
        if isinstance(self.form, Components):
            return self.form.matched()
        return families.matched("the prior", self.form, self._dim)

    @property
    def batches(self) -> dict[str, tuple[int, ...]]:
        if isinstance(self.form, Distribution):
            return {"prior": batch_of(self.form)}
        return {"prior's mean": self.matched.mean.shape[:-1], "prior": self.matched.batch}

    @torch.no_grad()
    def typical(self) -> Float[Tensor, " X"]:
        """A state on which to try the models."""
        if not isinstance(self.form, Distribution):
            return self.matched.mean.detach().reshape(-1, self._dim)[0]
        # It may have no mean, or one that lies outside its support.
        draw = self.draw((*batch_of(self.form), 1), generator_for(0, 0, self._like.device))
        return draw.values.reshape(-1, self._dim)[0]

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Draw:
        """The first members, where `shape` is (*batch, N)."""
        if self.members is not None:
            return Draw(self._given(self.members, shape))
        if isinstance(self.form, Components):
            return self.form.sample(shape, generator)
        if isinstance(self.form, Noise):
            return Draw(self.form.sample(shape, generator))
        zero = self._like.new_zeros(()).expand(*shape, self._dim)
        return law_around("prior", zero, self.form, personal=False).draw(generator)

    def _given(self, members: Tensor, shape: tuple[int, ...]) -> Tensor:
        if members.shape[-2] != (size := shape[-1]):
            raise ValueError(
                f"The prior has {members.shape[-2]} members, but the method has {size}: expected "
                f"(*batch, {size}, {self._dim}); got {tuple(members.shape)}. Match the two, "
                "or give a Gaussian prior to draw from."
            )
        return members.expand(*shape, -1).clone()
