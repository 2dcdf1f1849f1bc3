"""The analysis of a sum of Gaussians (Alspach & Sorenson, 1972)."""

from collections.abc import Callable

from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import center
from torchda.analysis.kalman import kalman_update
from torchda.analysis.particles import Kernel, even, normalise
from torchda.core.mixture import Components
from torchda.core.noise import Independent, Noise
from torchda.linalg.basic import safe_sqrt, stack_rows


def kernel_mixture(
    members: Float[Tensor, "*batch N X"], bandwidth: Float[Tensor, "*#batch 1"]
) -> Components:
    """A Gaussian with bandwidth² of the ensemble's covariance about each member.

    The members are drawn in towards their mean, so that the mixture is no wider (West, 1993).
    """
    ensemble, flat, h = center(members), even(members[..., 0]), bandwidth.unsqueeze(-1)
    few = members.shape[-2] <= members.shape[-1]
    root = h * ensemble.root if few else Kernel(members, flat, bandwidth).root
    means = ensemble.mean + safe_sqrt(1 - h * h) * ensemble.anomalies
    return Components(flat, means, root.unsqueeze(-3))


def mixture_update(
    prior: Components,
    observe: Callable[[Tensor], Tensor],
    y: Float[Tensor, "*batch 1 Y"],
    noise: Noise,
    count: Tensor | int,
) -> tuple[Components, Float[Tensor, "*batch"]]:
    """The posterior and the log-evidence: a Kalman analysis of each component, which reweighs it.

    Each component is observed at its own cubature points, the mean ± √R times each of the R rows
    of its root (Arasaratnam & Haykin, 2009). That is exact for a linear operator.
    """
    rank = prior.roots.shape[-2]
    offsets = stack_rows(prior.roots, -prior.roots) * rank**0.5
    points = prior.means.unsqueeze(-2) + offsets
    misfits = noise.whiten(observe(points.flatten(-3, -2)) - y)
    predicted = center(misfits.unflatten(-2, points.shape[-3:-1]))
    scale, ones = (2 * rank) ** -0.5, y.new_ones(y.shape[-1])
    means, roots, log_likelihoods = kalman_update(
        prior.means.unsqueeze(-2),
        scale * offsets,
        scale * predicted.anomalies,
        -predicted.mean,
        Independent(0 * ones, ones, regular=True),
        count.unsqueeze(-1) if isinstance(count, Tensor) else count,
    )
    _, log_weights, log_evidence = normalise(prior.log_weights + log_likelihoods)
    return Components(log_weights, means.squeeze(-2), roots), log_evidence - noise.log_det() / 2
