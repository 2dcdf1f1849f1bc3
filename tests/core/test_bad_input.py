"""Each mistake gets one ValueError that names its cause."""

import re

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchda as da
from tests.helpers import NAN, ring
from torchda import ETKF, LETKF, EnKF, GaspariCohn, Gaussian
from torchda.geometry import Euclidean, Sphere
from torchda.models import ODE, Linear, Lorenz63, Lorenz96, Select

Y, FILTER, TAPER = np.ones((3, 4)), ETKF(5), GaspariCohn(2)
PARTICLES, LAPLACE = da.ParticleFilter(4), dist.Laplace(0.0, 1.0)


def run(method=FILTER, y=Y, **changes):
    options = {
        k: changes.pop(k) for k in ("times", "inputs", "state", "record", "seed") if k in changes
    }
    return da.assimilate(method, ring(**changes), y, **options)


def stepped_below_zero():
    noise = Gaussian(var=torch.nn.Parameter(torch.tensor(0.1)))
    noise.var.data -= 1
    return noise


def hybrid(samples, weight=1.0):
    return LETKF(5, hybrid=da.Hybrid(da.Climatology(samples, weight)))


def stepped_out_of_range():
    noise = dist.Laplace(0.0, torch.nn.Parameter(torch.tensor(0.1)))
    noise.scale.data -= 1
    return noise


def returning(observation, method=PARTICLES):
    return run(method, observation=lambda x: observation(x[..., :4].abs()), obs_noise=None)


def driven(x, noise):
    return x + noise


MISTAKES = [
    ("(*batch, time, 4); got (3, 5)", lambda: run(y=np.ones((3, 5)))),
    ("shape (4,); expected (*batch, time, Y)", lambda: run(y=np.ones(4))),
    ("no empty axis", lambda: run(y=np.ones((0, 4)))),
    ("infinite at index [0, 0]", lambda: run(y=Y * np.inf)),
    ("rectangular", lambda: run(y=[[1, 2], [3]])),
    ("float32 or float64", lambda: run(y=torch.ones(3, 4).half())),
    ("variance, must be finite and not negative; got -1", lambda: Gaussian(var=[1, -1])),
    ("standard deviation, must be", lambda: Gaussian(std=-1)),
    ("obs_noise's var, a variance", lambda: run(obs_noise=stepped_below_zero())),
    ("mean must be finite", lambda: Gaussian(NAN, var=1)),
    ("exactly one of", lambda: Gaussian(0)),
    ("got std and var", lambda: Gaussian(std=1, var=1)),
    ("eigenvalue -1", lambda: Gaussian(cov=[[1, 2], [2, 1]])),
    ("not positive semi-definite", lambda: Gaussian(cov=[[1e-20, 2], [2, 1e20]])),
    ("without variance", lambda: Gaussian(cov=[[0, 1e-30], [1e-30, 1]])),
    ("not symmetric", lambda: Gaussian(cov=[[1, 0.5], [0, 1]])),
    ("use var=", lambda: Gaussian(cov=0.1)),
    ("(2, 3); expected (*batch, D, D)", lambda: Gaussian(cov=np.ones((2, 3)))),
    ("mean has shape (3,)", lambda: Gaussian(np.ones(3), var=np.ones(2))),
    ("obs_noise has 3 components, but 4", lambda: run(obs_noise=Gaussian(var=np.ones(3)))),
    ("obs_noise has 1 components", lambda: run(obs_noise=Gaussian(cov=[[1]]))),
    ("process_noise has 4 components", lambda: run(process_noise=Gaussian(var=np.ones(4)))),
    ("Gaussian(var=", lambda: ring(process_noise=0.1)),
    ("must return a Gaussian", lambda: run(obs_noise=lambda t: 1.0)),
    ("prior must be", lambda: ring(prior=torch.ones(8))),
    ("Lorenz96 has 8 components", lambda: run(prior=Gaussian(np.ones(9), var=1))),
    ("one member", lambda: ETKF(1)),
    ("members must be an integer", lambda: EnKF(2.5)),
    ("at least 2 members", lambda: da.Ensemble(np.ones((1, 8)))),
    ("prior has 3 members", lambda: run(prior=da.Ensemble(np.ones((3, 8))))),
    ("at least 6 members", lambda: run(EnKF(5, simulated=True))),
    ("inflation must be positive", lambda: ETKF(5, 0)),
    ("A grid of G values has shape (G, 1)", lambda: run(ETKF(5, np.ones(5)))),
    ("(G, 1, 1)", lambda: run(ETKF(5, np.ones((5, 1))), np.ones((2, 3, 4)))),
    ("inflation returned shape (5, 8)", lambda: run(ETKF(5, lambda members: members))),
    ("rotate must be", lambda: LETKF(5, 1.0, TAPER)),
    ("needs a geometry", lambda: run(LETKF(5, localization=TAPER), dynamics=torch.sin)),
    ("this system has none", lambda: run(EnKF(5, localization=TAPER), dynamics=torch.sin)),
    ("must be a taper", lambda: LETKF(5, localization=3.0)),
    ("half_width must be positive", lambda: GaspariCohn(0)),
    ("half_width has shape (3,)", lambda: run(LETKF(5, localization=GaspariCohn([1, 2, 3])))),
    ("pairs of observations", lambda: run(EnKF(5, localization=GaspariCohn(np.ones(8))))),
    ("localization weight", lambda: run(LETKF(5, localization=torch.cos))),
    ("localization returned shape ()", lambda: run(LETKF(5, localization=lambda d: 1.0))),
    ("expected (8, d)", lambda: run(LETKF(5, localization=TAPER), geometry=Euclidean([0], [0]))),
    ("same d", lambda: Euclidean(np.ones((3, 2)), [0])),
    ("period must be", lambda: Euclidean([0], [0], period=0)),
    ("Latitude", lambda: Sphere([[120, 10]], [[0, 0]])),
    ("expected (K, 8)", lambda: run(hybrid(np.ones((3, 7))))),
    ("weight must be", lambda: hybrid(np.ones((3, 8)), -1)),
    ("background has 7", lambda: run(da.OptimalInterpolation(da.Ensemble(np.eye(7))))),
    ("models.Linear(matrix)", lambda: ring(observation=np.eye(8))),
    ("expected (*batch, out, 8)", lambda: run(observation=Linear(np.ones((4, 7))))),
    ("One row is (1, 8)", lambda: Linear(np.ones(8))),
    ("at least 9 components", lambda: run(observation=Select([0, 1, 2, 8]))),
    ("integers", lambda: Select([True, False])),
    ("dynamics return 4 components", lambda: run(dynamics=lambda x: x[..., :4])),
    ("Keep the last axis", lambda: run(observation=lambda x: x[..., 0])),
    ("last axis alone", lambda: run(observation=lambda x: x[:4])),
    ("must return a tensor", lambda: run(dynamics=lambda x: x.numpy())),
    ("dtype of the data", lambda: run(dynamics=torch.nn.Linear(8, 8))),
    ("needs the argument 'rate'", lambda: run(dynamics=lambda x, rate: x)),
    ("Pass inputs=", lambda: run(dynamics=lambda x, u: x)),
    ("rhs names `u`", lambda: run(dynamics=ODE(lambda x, u: x, 0.1))),
    ("forcing has shape (3,)", lambda: Lorenz96(8, np.ones(3))),
    ("dt must be positive", lambda: Lorenz63(dt=0)),
    ("dt has shape (3,)", lambda: Lorenz63(dt=[0.01, 0.02, 0.03])),
    ("expected (*batch, 3, U)", lambda: run(inputs=np.ones(3))),
    ("one time for each row", lambda: run(times=[0, 1])),
    ("row 2 is not later than row 1", lambda: run(times=[0, 1, 1])),
    ("later than the state", lambda: run(times=[0, 1, 2], state=run().state)),
    ("result's .state", lambda: run(state=run())),
    ("expected (*batch, 6, 8)", lambda: run(ETKF(6), state=run().state)),
    ("method that made it", lambda: run(da.OptimalInterpolation(), state=run().state)),
    ("cannot record 'gain'", lambda: run(record=["gain"])),
    ("seed must be", lambda: run(seed=0.5)),
    ("method must be", lambda: run(ETKF)),
    ("steps must be", lambda: da.simulate(ring(), 0)),
    ("needs a state", lambda: da.forecast(FILTER, ring(), None, 1)),
    ("obs_noise is missing", lambda: run(obs_noise=None)),
    ("so obs_noise must be None", lambda: run(observation=lambda x: dist.Poisson(x.exp()))),
    ("For counts, let", lambda: run(obs_noise=dist.Poisson(1.0))),
    ("is the class Laplace", lambda: ring(obs_noise=dist.Laplace)),
    ("got a Laplace itself", lambda: ring(observation=LAPLACE)),
    ("MixtureSameFamily", lambda: ring(obs_noise=da.Mixture([1], [Gaussian(std=1)]))),
    ("must be Gaussians", lambda: da.Mixture([1], [LAPLACE])),
    ("one for each component", lambda: da.Mixture([1, 1], [Gaussian(std=1)])),
    ("Laplace of shape (3,)", lambda: run(obs_noise=LAPLACE.expand((3,)))),
    ("shape (2, 4)", lambda: run(obs_noise=dist.Independent(LAPLACE.expand((2, 4)), 2))),
    ("out of their range", lambda: run(obs_noise=stepped_out_of_range())),
    ("Cauchy has no finite variance", lambda: run(obs_noise=dist.Cauchy(0.0, 1.0))),
    ("StudentT has no finite", lambda: returning(lambda x: dist.StudentT(2.0, x), FILTER)),
    ("state its covariance", lambda: returning(lambda x: dist.Multinomial(4, x), FILTER)),
    ("depends on the state", lambda: returning(dist.Poisson, da.OptimalInterpolation())),
    ("into ()", lambda: returning(dist.Categorical)),
    (
        "distribution of shape (4,)",
        lambda: run(PARTICLES, obs_noise=lambda x: Gaussian(std=x[..., 0])),
    ),
    ("is singular", lambda: returning(lambda x: Gaussian(x, factor=x.unsqueeze(-2)))),
    ("use Gaussian(cov=", lambda: returning(lambda x: dist.MultivariateNormal(x, -x.diag_embed()))),
    ("any of: x, t, dt, u", lambda: run(obs_noise=lambda state: LAPLACE)),
    ("must give its distribution", lambda: ring(dynamics=driven)),
    ("cannot also name `x`", lambda: ring(dynamics=driven, process_noise=lambda x: LAPLACE)),
    ("observation names `noise`", lambda: ring(observation=driven)),
    ("a Gaussian; got Laplace", lambda: da.invert(da.ESMDA(), torch.sin, np.eye(4), Y[0], LAPLACE)),
]


@pytest.mark.parametrize(("message", "mistake"), MISTAKES, ids=[text for text, _ in MISTAKES])
def test_the_message_names_the_cause(message, mistake):
    with pytest.raises(ValueError, match=re.escape(message)):
        mistake()


def test_inputs_that_nothing_uses_warn():
    with pytest.warns(UserWarning, match="no model or noise names `u`"):
        run(inputs=np.ones((3, 1)))
