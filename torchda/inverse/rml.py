"""Exact randomised maximum likelihood."""

from torch import Tensor

from torchda.core.distributions import Gaussian
from torchda.core.values import Value
from torchda.inverse.descent import Descent, Memory
from torchda.inverse.method import Run
from torchda.inverse.problem import InverseProblem
from torchda.inverse.survivors import Survivors
from torchda.linalg.basic import widest
from torchda.linalg.ridge import ridge_solve
from torchda.linalg.roots import compress


class RML(Descent):
    """Each member descends with its own Jacobian (Kitanidis, 1995; Oliver, He & Reynolds, 1996).

    `invert` takes the Jacobians from autograd, so the forward model must be differentiable.

    Args:
        iterations, step_length, damping, tolerance, perturbations: As for `EnRML`, but each member
            has its own damping, and keeps or rejects its own steps.
        prior: What the members were drawn from, on the unbounded scale. Only its covariance is
            used, and by default that is the members' own.
    """

    needs_jacobian = True
    slack = 1.0

    def __init__(
        self,
        iterations: int = 30,
        *,
        prior: Gaussian | None = None,
        step_length: Value = 1.0,
        damping: Value | None = None,
        tolerance: float = 1e-3,
        perturbations: Value | None = None,
    ) -> None:
        super().__init__(iterations, None, step_length, damping, tolerance, perturbations)
        if not isinstance(prior, Gaussian | None):
            raise ValueError(f"prior must be a Gaussian or None; got {type(prior).__name__}.")
        self.prior = prior

    def prepare(self, problem: InverseProblem) -> None:
        super().prepare(problem)
        problem.require_invertible_noise("RML")
        if self.prior is not None:
            problem.admit("prior", self.prior.factored("prior", problem.dim, problem.y).batch)

    def coordinates(self, prior: Tensor, group: Survivors) -> Memory:
        if self.prior is None:
            root = compress(group.root(group.center(widest(prior)).anomalies))
        else:
            root = self.prior.factored("prior", prior.shape[-1], widest(prior[..., :0])).root
        shift = root.new_zeros(*prior.shape[:-1], root.shape[-2])
        return {"root": root, "shift": shift}

    def members(self, memory: Memory, shift: Tensor) -> Tensor:
        return memory["prior"] + (shift @ memory["root"]).to(memory["prior"])

    def cost(
        self,
        memory: Memory,
        shift: Tensor,
        misfit: Tensor,
        group: Survivors,
        problem: InverseProblem,
    ) -> Tensor:
        return problem.squared_norm(misfit) + shift.square().sum(-1, keepdim=True)

    def pooled(self, values: Tensor, group: Survivors) -> Tensor:
        return values

    def gauss_newton(
        self, memory: Memory, run: Run, data: Tensor, problem: InverseProblem
    ) -> Tensor:
        """Minimise ‖w + δ‖² + λ ‖δ‖² + ‖r − δ S‖², with S the whitened Jacobian in w."""
        noise = problem.noise
        assert noise is not None
        s = memory["root"].unsqueeze(-3) @ memory["jacobian"].mT
        s = noise.whiten(s.flatten(-3, -2)).unflatten(-2, s.shape[-3:-1])
        shift, inflation = memory["shift"], 1 + memory["damping"]
        back = -shift / inflation
        residuals = noise.whiten(data - run.outputs).unsqueeze(-2) - back.unsqueeze(-2) @ s
        scale = inflation.rsqrt().unsqueeze(-1)
        return shift + back + ridge_solve(scale * s.mT, scale * residuals.mT)[0].squeeze(-1)

    def squared_step(
        self, memory: Memory, change: Tensor, run: Run, problem: InverseProblem
    ) -> Tensor:
        effect = (memory["jacobian"] @ (change @ memory["root"]).unsqueeze(-1)).squeeze(-1)
        return self.cost(memory, change, effect, run.group, problem)
