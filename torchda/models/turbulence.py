"""Two-dimensional turbulence on a doubly periodic square."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from torchda.core.geometry import Euclidean
from torchda.core.values import (
    Value,
    broadcast_batches,
    cast,
    current,
    require,
    require_components,
    require_count,
    require_non_negative,
    require_positive,
    store,
)
from torchda.models.ode import Integrated, Step, require_state

AT_ONCE = 2**17  # grid values that a CPU steps together, so that they stay in its cache

# The rows are all the wavenumbers in y. The columns are those in x that are kept, from 0 up.
Waves = Complex[Tensor, "*batch n K"]


class NavierStokes2D(Integrated):
    """Forced turbulence at `size` × `size` points of a doubly periodic square of side `length`.

        qₜ + u qₓ + v qᵧ + β v = ν ∇²q − μ ∇⁴q − α q − F k cos ky
        q = ∇²ψ − ψ / R²,   u = −ψᵧ,   v = ψₓ

    With no `deformation_radius` R, q is the vorticity, and the last term is the curl of
    Kolmogorov's force F sin ky along x. With R or `beta`, this is barotropic quasi-geostrophy.

    The state is q, row by row: component j × size + i is at x = i and y = j, in grid points, as
    are the distances for localization. One call is `steps` pseudo-spectral RK4 steps of `dt`, with
    the linear terms integrated exactly; with `steps=None` it follows the times of the rows. Waves
    with `size` / 3 or more periods along an axis are removed, so that no product is aliased.

    Args:
        viscosity, hyperviscosity, drag: ν, μ and α.
        forcing: F.
        forcing_waves: The force's periods across the square, so k = 2π `forcing_waves` / `length`.
    """

    length: Value
    viscosity: Value
    hyperviscosity: Value
    drag: Value
    forcing: Value
    beta: Value
    deformation_radius: Value | None

    def __init__(
        self,
        size: int = 64,
        length: Value = 2 * math.pi,
        dt: Value = 0.025,
        steps: int | None = 1,
        *,
        viscosity: Value = 0.01,
        hyperviscosity: Value = 0.0,
        drag: Value = 0.1,
        forcing: Value = 1.0,
        forcing_waves: int = 4,
        beta: Value = 0.0,
        deformation_radius: Value | None = None,
    ) -> None:
        super().__init__(dt, steps)
        self.forcing_waves = require_count("forcing_waves", forcing_waves, 1)
        reason = f", to resolve forcing_waves={self.forcing_waves}"
        self.size = require_count("size", size, 3 * self.forcing_waves + 1, reason)
        self.dim = self.size**2
        shapes: dict[str, Sequence[int]] = {"dt": current(self.dt).shape[:-1]}
        for name, value, check in (
            ("length", length, require_positive),
            ("viscosity", viscosity, require_non_negative),
            ("hyperviscosity", hyperviscosity, require_non_negative),
            ("drag", drag, require_non_negative),
            ("forcing", forcing, _require_finite),
            ("beta", beta, _require_finite),
            ("deformation_radius", deformation_radius, require_positive),
        ):
            store(self, name, value)
            if value is not None or name != "deformation_radius":
                check(name, value)
                require_components(name, current(value), 1)
                shapes[name] = current(value).shape[:-1]
        broadcast_batches(shapes)

    def forward(self, x: Float[Tensor, "... X"], dt: Step | None = None) -> Float[Tensor, "... X"]:
        require_state(self, x)
        step, steps = self._schedule(x, dt)
        scheme, q = self._scheme(step, x), x.unflatten(-1, (self.size, self.size))
        has_grid = any(part.ndim > 2 for part in scheme)
        if has_grid or not x.is_cpu or torch.compiler.is_compiling():
            return scheme.advance(q, steps).flatten(-2)
        pieces = q.reshape(-1, self.size, self.size).split(max(1, AT_ONCE // self.dim))
        return torch.cat([scheme.advance(piece, steps) for piece in pieces]).view(x.shape)

    def _scheme(self, step: Step, like: Tensor) -> "_Scheme":
        def scalar(value: Value) -> Float[Tensor, "*batch 1 1"]:
            return cast(value, like).unsqueeze(-1)

        n, most = self.size, (self.size - 1) // 3
        index = torch.arange(n, dtype=like.dtype, device=like.device)
        i, j = index[: most + 1], ((index + n // 2) % n - n // 2).unsqueeze(-1)
        h, unit, kept = scalar(step), 2 * math.pi / scalar(self.length), j.abs() <= most
        kx, ky = unit * i, unit * j
        k2 = kx**2 + ky**2
        screening = 0 if self.deformation_radius is None else scalar(self.deformation_radius) ** -2
        # The mean of q moves nothing, whatever it is divided by.
        psi = -1 / (k2 + screening + ((i == 0) & (j == 0)))
        u, v = -1j * (ky * psi), 1j * (kx * psi)
        damping = scalar(self.drag) + k2 * (
            scalar(self.viscosity) + k2 * scalar(self.hyperviscosity)
        )
        half = (-h / 2 * (damping + scalar(self.beta) * v)).exp()
        # The transform of a cosine along y is n² / 2 at two waves.
        cosine = n**2 / 2 * ((i == 0) & (j.abs() == self.forcing_waves)).to(like.dtype)
        force = -h * scalar(self.forcing) * unit * self.forcing_waves * cosine
        shear, strain = h * kept * (kx**2 - ky**2), h * kept * kx * ky
        return _Scheme(*(part.to(half.dtype) for part in (kept, u, v, shear, strain, force, half)))

    def _geometry(self, observed: Tensor | slice) -> Euclidean:
        index = torch.arange(self.dim, device=getattr(observed, "device", "cpu"))
        places = torch.stack([index % self.size, index // self.size], dim=-1)
        return Euclidean(places, places[observed], period=self.size)


class _Scheme(NamedTuple):
    """Each wave's factors in one step. `shear`, `strain` and `force` include its length."""

    kept: Waves
    u: Waves
    v: Waves
    shear: Waves
    strain: Waves
    force: Waves
    half: Waves  # what the linear terms do in half a step

    def advance(self, field: Float[Tensor, "... n n"], steps: int) -> Float[Tensor, "... n n"]:
        """The classical Runge-Kutta method with an integrating factor."""
        q, half = self.kept * self._waves(field), self.half
        for _ in range(steps):
            midway, k1 = half * q, half * self._increment(q)
            k2 = self._increment(midway.add(k1, alpha=1 / 2))
            k3 = self._increment(midway.add(k2, alpha=1 / 2))
            k4 = self._increment(half * (midway + k3))
            q = half * midway.add(k1.add(k2 + k3, alpha=2), alpha=1 / 6) + k4 / 6
        return self._field(q)

    def _increment(self, q: Waves) -> Waves:
        """u qₓ + v qᵧ = (∂ₓₓ − ∂ᵧᵧ) uv + ∂ₓᵧ (v² − u²), which takes four transforms, not five."""
        u, v = self._field(self.u * q), self._field(self.v * q)
        sheared = self.force.addcmul(self.shear, self._waves(u * v))
        return sheared.addcmul(self.strain, self._waves((v - u) * (v + u)))

    def _waves(self, field: Float[Tensor, "... n n"]) -> Waves:
        return torch.fft.rfft2(field)[..., : self.half.shape[-1]]

    def _field(self, waves: Waves) -> Float[Tensor, "... n n"]:
        return torch.fft.irfft2(waves, (waves.shape[-2],) * 2)


def _require_finite(name: str, value: Any) -> None:
    number = current(value, name)
    require(name, number.isfinite(), number, "finite")
