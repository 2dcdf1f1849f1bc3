"""Every method, one line each. The contract suite and the known cases run over all of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest

import torchda as da


@dataclass
class Options:
    members: int = 6
    inflation: Any = 1.1
    width: Any = 1.2
    weight: Any = 0.4
    velocity: Any = 0.3
    units: Any = 1.0
    dim: int = 4

    @property
    def plain(self):
        return {"members": self.members, "inflation": self.inflation}

    @property
    def local(self):
        return self.plain | {"localization": da.GaspariCohn(self.width)}

    @property
    def moving(self):
        return self.local | {"velocity": self.velocity}

    @property
    def hybrid(self):
        samples = np.random.default_rng(5).normal(size=(3, self.dim)) * self.units
        return da.Hybrid(da.Climatology(samples, self.weight))


class Entry(NamedTuple):
    build: Callable[[Options], Any]
    uses: str = ""  # the options that change its result
    sampled: bool = False  # its moments have sampling error
    memory: bool = True  # it carries information from row to row

    def __call__(self, **options):
        return self.build(Options(**options))

    @property
    def lag(self):
        """How many later rows an estimate takes in. None is all."""
        return getattr(self(), "lag", 0)

    def neutral(self, **options):
        """With the settings at which it solves the linear Gaussian problem."""
        return self(**{"inflation": 1.0, "width": 1e9, "weight": 0.0} | options)


GLOBAL, LOCAL, BLENDED = "inflation", "inflation width", "inflation width weight"
MOVING = "inflation width velocity"
METHODS = {
    "kalman": Entry(lambda o: da.KalmanFilter()),
    "interpolation": Entry(lambda o: da.OptimalInterpolation(), memory=False),
    "enkf": Entry(lambda o: da.EnKF(**o.plain), GLOBAL, sampled=True),
    "enkf-simulated": Entry(lambda o: da.EnKF(**o.plain, simulated=True), GLOBAL, sampled=True),
    "enkf-local": Entry(lambda o: da.EnKF(**o.local), LOCAL, sampled=True),
    "enkf-both": Entry(lambda o: da.EnKF(**o.local, simulated=True), LOCAL, sampled=True),
    "etkf": Entry(lambda o: da.ETKF(**o.plain), GLOBAL),
    "etkf-rotated": Entry(lambda o: da.ETKF(**o.plain, rotate=True), GLOBAL),
    "letkf": Entry(lambda o: da.LETKF(**o.local), LOCAL),
    "letkf-exact": Entry(lambda o: da.LETKF(**o.local, exact=True), LOCAL),
    "letkf-hybrid": Entry(lambda o: da.LETKF(**o.local, hybrid=o.hybrid), BLENDED),
    "enks-full": Entry(lambda o: da.EnKS(**o.plain, lag=None), GLOBAL),
    "enks-stochastic": Entry(
        lambda o: da.EnKS(**o.plain, lag=1, stochastic=True), GLOBAL, sampled=True
    ),
    "enks-local": Entry(lambda o: da.EnKS(**o.local, lag=2), LOCAL),
    "ienks-rotated": Entry(lambda o: da.IEnKS(**o.plain, lag=2, iterations=2, rotate=True), GLOBAL),
    "ienks-local": Entry(lambda o: da.IEnKS(**o.local, lag=1, iterations=2), LOCAL),
    "ienks-mda": Entry(lambda o: da.IEnKS(**o.moving, lag=2, iterations=2, mda=True), MOVING),
}


def methods(wanted=lambda entry: True):
    """Run a test once for each method, or for each that is wanted."""
    chosen = {name: entry for name, entry in METHODS.items() if wanted(entry)}
    return pytest.mark.parametrize("entry", chosen.values(), ids=chosen)
