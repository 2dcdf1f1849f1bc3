"""What a run returns."""

from dataclasses import dataclass

from jaxtyping import Float, Int
from torch import Tensor

from torchda.core.state import State


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The estimates at each row of a run, after that row's observation.

    Attributes:
        mean, var: The estimate and its variance.
        state: Where the run stopped.
        times: The time of each row, in float64 on the CPU.
        diverged: For each experiment, −1 or the cycle from which its values are NaN.
        log_likelihood: log p(y) of this call's rows, given all rows before them. Gaussian methods
            always give it, and ensemble methods when it is named in `record`.
        ensemble, cov: None unless named in `record`.
    """

    mean: Float[Tensor, "*batch T X"]
    var: Float[Tensor, "*batch T X"]
    state: State
    times: Float[Tensor, "*#batch T"]
    diverged: Int[Tensor, "*batch"]
    log_likelihood: Float[Tensor, "*batch"] | None = None
    ensemble: Float[Tensor, "*batch T N X"] | None = None
    cov: Float[Tensor, "*batch T X X"] | None = None
