"""Every inverse method, one line each, and the small problem that the contract suite gives them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytest
import torch

import torchda as da
from tests.helpers import random_cov, tensor

RNG = np.random.default_rng(0)
MEMBERS = tensor(1 + 0.5 * RNG.normal(size=(6, 7)))
H = tensor(np.eye(7)[[0, 1, 2, 1]] + 0.2 * RNG.normal(size=(4, 7)))
ROOT = tensor(0.4 * np.linalg.cholesky(random_cov(RNG, 4)).T)
Y = tensor([1.6, 0.7, 1.4, 0.9])
WEIGHTS = tensor(RNG.uniform(size=(4, 7)).round(1) * (RNG.uniform(size=(4, 7)) > 0.2))
PLACES = tensor([0, 1, 2, 4])
NOISES = {
    "diagonal": lambda root: da.Gaussian(var=root.square().sum(-2)),
    "full": lambda root: da.Gaussian(cov=root.mT @ root),
    "singular": lambda root: da.Gaussian(factor=root[..., :2, :]),
}


def model(x, h=H):
    linear = x @ h[:, : x.shape[-1]].to(x).mT
    return linear + 0.2 * linear.sin()


class Options(NamedTuple):
    dim: int
    rows: Any = slice(None)  # the observations that are kept
    steps: Any = (3.0, 1.0)
    width: Any = 1.5
    threshold: Any = 0.3
    weights: Any = None
    step_length: Any = 0.8
    damping: Any = 2.0
    iterations: int = 2
    tolerance: float = 0.0

    @property
    def taper(self):
        return da.GaspariCohn(self.width)

    @property
    def cut(self):
        return da.CorrelationThreshold(self.threshold)

    @property
    def given(self):
        return (WEIGHTS if self.weights is None else self.weights)[..., self.rows, : self.dim]

    def descent(self, kind, *localization, **changes):
        settings = {"step_length": self.step_length, "tolerance": self.tolerance}
        return kind(self.iterations, *localization, **settings | changes)


class Entry(NamedTuple):
    build: Callable[[Options], Any]
    uses: str = ""  # the options that take a grid and a gradient
    dim: int = 7  # more parameters than members, or fewer

    def __call__(self, **options):
        return self.build(Options(self.dim, **options))

    @property
    def members(self):
        return MEMBERS[:, : self.dim].clone()

    @property
    def iterative(self):
        return hasattr(self(), "iterations")

    @property
    def noises(self):
        needs_inverse = self().localization is not None or self().needs_jacobian
        return list(NOISES)[: 2 if needs_inverse else 3]

    def arguments(self, noise="diagonal", rows=slice(None), **changes):
        geometry = da.geometry.Euclidean(range(self.dim), PLACES[rows])
        parts = {"ensemble": self.members, "y": Y[rows], "obs_noise": NOISES[noise](ROOT[:, rows])}
        return parts | {"geometry": geometry, "seed": 0} | changes

    def run(self, noise="diagonal", method=None, forward=model, **changes):
        return da.invert(method or self(), forward, **self.arguments(noise, **changes))


LM = "step_length damping"
METHODS = {
    "es": Entry(lambda o: da.ES(), dim=3),
    "esmda": Entry(lambda o: da.ESMDA(o.steps), "steps"),
    "esmda-root": Entry(lambda o: da.ESMDA(o.steps, stochastic=False), "steps"),
    "esmda-distance": Entry(lambda o: da.ESMDA(2, o.taper, stochastic=False), "width"),
    "esmda-correlation": Entry(lambda o: da.ESMDA(2, o.cut), "threshold"),
    "es-weights": Entry(lambda o: da.ES(o.given, stochastic=False), "weights", dim=3),
    "esmda-learned": Entry(lambda o: da.ESMDA(2, da.learned.CorrelationTaper(1.0).double())),
    "enrml-subspace": Entry(lambda o: o.descent(da.EnRML), "step_length"),
    "enrml-subspace-lm": Entry(lambda o: o.descent(da.EnRML, damping=o.damping), LM),
    "enrml-few": Entry(lambda o: o.descent(da.EnRML), "step_length", dim=3),
    "enrml-few-lm": Entry(lambda o: o.descent(da.EnRML, damping=None), dim=3),
    "enrml-distance": Entry(lambda o: o.descent(da.EnRML, o.taper), "width"),
    "enrml-correlation": Entry(lambda o: o.descent(da.EnRML, o.cut), "threshold", dim=3),
    "rml": Entry(lambda o: o.descent(da.RML), "step_length"),
    "rml-few": Entry(lambda o: o.descent(da.RML, damping=o.damping), LM, dim=3),
}


def methods(wanted=lambda entry: True):
    """Run a test once for each method, or for each that is wanted."""
    chosen = {name: entry for name, entry in METHODS.items() if wanted(entry)}
    return pytest.mark.parametrize("entry", chosen.values(), ids=chosen)


def methods_and_noises(every=True):
    """Run a test for each method with each kind of R that it takes, or with the kinds in turn."""
    pairs = {
        f"{name}-{noise}": (entry, noise)
        for turn, (name, entry) in enumerate(METHODS.items())
        for noise in (entry.noises if every else [entry.noises[turn % len(entry.noises)]])
    }
    return pytest.mark.parametrize(("entry", "noise"), pairs.values(), ids=pairs)


def answer(method, members, forward=model):
    """The arguments of `tell`."""
    if not method.needs_jacobian:
        return [forward(members)]
    jacobians = torch.autograd.functional.jacobian(
        lambda x: forward(x).flatten(0, -2).sum(0), members
    )
    return [forward(members), jacobians.movedim(0, -2)]


def finish(inversion, method, forward=model):
    while not inversion.done:
        inversion.tell(*answer(method, inversion.ask(), forward))
    return inversion.result()


def drive(entry, errors, method=None, **arguments):
    """A whole run, in which errors[k] is added to the outputs of run k."""
    method = method or entry()
    inversion = da.Inversion(method, **entry.arguments(**arguments))
    while not inversion.done:
        outputs, *jacobian = answer(method, inversion.ask())
        inversion.tell(outputs + errors.get(inversion.runs, 0), *jacobian)
    return inversion.result()
