import pytest
import torch

import torchda as da
from torchda.learned import NeuralProposal

pytestmark = pytest.mark.filterwarnings("ignore::torchda.CollapseWarning")

F = torch.tensor([[0.8, 0.3], [-0.2, 0.7]], dtype=torch.float64)


def rotating(units=1.0, obs_units=1.0):
    return da.StateSpaceModel(
        da.models.Linear(F),
        da.models.Linear(obs_units / units * torch.eye(2, dtype=torch.float64)),
        da.Gaussian(torch.zeros(2, dtype=torch.float64), std=units),
        da.Gaussian(std=0.7 * obs_units),
        da.Gaussian(std=0.6 * units),
    )


def with_gaps():
    y = da.simulate(rotating(), 5, batch=(2,), seed=0)[1]
    y[0, 2], y[1, 3, 0] = torch.nan, torch.nan
    return y


def shaken(**options):
    """A proposal with weights as arbitrary as trained ones."""
    proposal = NeuralProposal(2, 2, hidden=4, **options).double()
    generator = torch.Generator().manual_seed(0)
    for parameter in proposal.parameters():
        parameter.data = 0.2 * torch.randn(parameter.shape, generator=generator).double()
    return proposal


def filtered(proposal, particles=16, system=None, y=None, **options):
    method = da.ParticleFilter(particles, proposal=proposal, **options)
    return da.assimilate(method, system or rotating(), with_gaps() if y is None else y, seed=0)


def test_untrained_it_leaves_the_weights_to_the_observations_as_the_bootstrap_filter_does():
    method, y = da.ParticleFilter(16, threshold=0.0, proposal=NeuralProposal(2, 2)), with_gaps()
    result = da.assimilate(method, rotating(), y, record=("ensemble",), seed=0)
    likelihoods = -((y.unsqueeze(-2) - result.ensemble) / 0.7).square().nansum(-1) / 2
    torch.testing.assert_close(result.weights, likelihoods.cumsum(1).softmax(-1))


def test_any_weights_lead_to_the_kalman_filter():
    exact = da.assimilate(da.KalmanFilter(), rotating(), with_gaps())
    with torch.no_grad():
        result = filtered(shaken(), 20_000)
    torch.testing.assert_close(result.mean, exact.mean, atol=0.04, rtol=0)
    torch.testing.assert_close(result.log_likelihood, exact.log_likelihood, atol=0.1, rtol=0)


def test_without_observations_it_is_the_transition():
    forecast, std = torch.tensor([[1.0, -2.0]] * 2), torch.tensor([[0.5, 2.0]] * 2)
    present = torch.tensor([[False, False], [True, False]])
    proposed = shaken()(forecast, std, 0.3 * present, present)
    assert (proposed.mean == forecast).tolist() == [[True, True], [False, False]]
    assert (proposed.stddev == std).tolist() == [[True, True], [False, False]]


def test_it_does_not_depend_on_units():
    scaled = shaken(scale=1e-6, obs_scale=1e4)
    result = filtered(scaled, system=rotating(1e-6, 1e4), y=1e4 * with_gaps())
    torch.testing.assert_close(1e6 * result.mean, filtered(shaken()).mean)


def test_the_gradient_of_every_weight_matches_a_finite_difference():
    proposal = shaken()

    def loss():
        return filtered(proposal, threshold=0.0).log_likelihood.sum()

    loss().backward()
    for parameter in proposal.parameters():
        step = 1e-6 * parameter.grad / parameter.grad.norm()
        parameter.data += step
        above = loss()
        parameter.data -= 2 * step
        slope = (above - loss()).item() / 2e-6
        parameter.data += step
        assert slope == pytest.approx(parameter.grad.norm().item(), rel=1e-4)


def test_it_comes_back_as_it_was_saved(tmp_path):
    proposal = shaken(location=[0.5, -0.5], scale=2.0)
    da.save_method(da.ParticleFilter(16, proposal=proposal), tmp_path / "method.ckpt")
    loaded = da.load_method(tmp_path / "method.ckpt")
    assert torch.equal(filtered(loaded.proposal).mean, filtered(proposal).mean)


def test_a_system_of_other_sizes_is_refused():
    with pytest.raises(ValueError, match="3 variables and 2 observations, but the system has 2"):
        filtered(NeuralProposal(3, 2))
