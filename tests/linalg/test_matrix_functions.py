import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from torch.autograd import gradcheck

from tests.helpers import NAN, close, tensor
from torchda.linalg import newton
from torchda.linalg.basic import largest, safe_sqrt
from torchda.linalg.chebyshev import apply_functions, degree_for, round_bound
from torchda.linalg.newton import inverse_sqrt
from torchda.linalg.ridge import ridge_quadratic, ridge_solve
from torchda.linalg.roots import compress, modulus, semidefinite_root

seeds, sizes = st.integers(0, 2**16), st.integers(1, 6)


def with_spectrum(values, seed=0):
    vectors = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return vectors * values @ vectors.T


@given(seeds, st.floats(0, 4))
def test_newtons_iterations_over_the_whole_interval(seed, exponent):
    values = np.logspace(0, exponent, 6)
    found = inverse_sqrt(tensor(with_spectrum(values, seed)), values[-1])
    close(found, with_spectrum(values**-0.5, seed), 1e-10)
    found = newton.inverse(tensor(with_spectrum(values, seed)), values[-1])
    close(found, with_spectrum(1 / values, seed), 1e-10)


@pytest.mark.parametrize("values", [[1, 1, 1], [1, 1, 5], [2, 5, 5]])
def test_roots_have_gradients_at_tied_eigenvalues(values):
    matrix = tensor(with_spectrum(np.array(values))).requires_grad_()
    assert gradcheck(lambda a: inverse_sqrt((a + a.T) / 2, 6.0), matrix)
    assert gradcheck(modulus, matrix)


def test_modulus_is_the_polar_factor_and_keeps_nan_to_its_own_matrix():
    matrices = np.random.default_rng(0).normal(size=(2, 4, 4))
    matrices[1, 0, 0] = NAN
    found = modulus(tensor(matrices))
    close(found[0], linalg.polar(matrices[0])[1])
    assert found[1].isnan().all()


@given(seeds, sizes, sizes)
def test_roots_of_singular_covariances_in_any_units(seed, rank, size):
    rng = np.random.default_rng(seed)
    factor, units = rng.normal(size=(rank, size)), 10 ** rng.uniform(-9, 9, size)
    factor[:, rng.random(size) < 0.2] = 0
    scaled = tensor(factor * units)
    for root in (semidefinite_root(scaled.T @ scaled), compress(torch.cat([scaled, 0 * scaled]))):
        assert len(root) <= size
        root = root.numpy() / units
        close(root.T @ root, factor.T @ factor)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_square_of_a_root_has_the_right_gradient_at_any_rank(rank):
    def squares(factor):
        roots = semidefinite_root(factor.T @ factor), compress(factor.repeat(4, 1))
        return tuple(root.T @ root for root in roots)

    assert gradcheck(
        squares, tensor(np.random.default_rng(0).normal(size=(rank, 3))).requires_grad_()
    )


@given(seeds, sizes, sizes, st.integers(-6, 8))
def test_ridge_functions_against_sixty_digits(seed, rows, columns, exponent):
    rng = np.random.default_rng(seed)
    s = rng.normal(size=(rows, columns)) * 10.0**exponent
    rhs, row = rng.normal(size=(rows, 2)), rng.normal(size=(1, columns))
    with mpmath.workdps(60):
        exact_s, exact_rhs, exact_row = (mpmath.matrix(x.tolist()) for x in (s, rhs, row))
        c = mpmath.eye(columns) + exact_s.T * exact_s
        values, vectors = mpmath.eigsy(c)
        root = vectors * mpmath.diag(values.apply(mpmath.sqrt)) * vectors.T
        solved = [np.array((m**-1 * exact_s.T * exact_rhs).tolist(), float) for m in (c, c + root)]
        quadratic = float((exact_row * c**-1 * exact_row.T)[0])
        log_det = float(mpmath.log(mpmath.det(c)))
    for found, expected in zip(ridge_solve(tensor(s), tensor(rhs)), solved, strict=True):
        close(found / np.abs(expected).max(), expected / np.abs(expected).max(), 1e-8)
    found = ridge_quadratic(tensor(s), tensor(row))
    close(found[0] / quadratic, 1, 1e-8)
    close(found[1], log_det)


@pytest.mark.parametrize("s", [np.zeros((3, 2)), np.ones((2, 4)), np.ones((4, 2)), np.eye(3)])
def test_ridge_functions_have_gradients_at_low_rank_and_at_ties(s):
    rhs, row = tensor(np.arange(len(s)))[:, None], tensor(np.arange(s.shape[1]))[None]
    assert gradcheck(
        lambda s: (*ridge_solve(s, rhs), *ridge_quadratic(s, row)), tensor(s).requires_grad_()
    )


def inverse(x):
    return 1 / (1 + x)


@given(st.floats(-3, 4), st.sampled_from([1e-3, 1e-6, 1e-10]))
def test_the_chosen_degree_meets_the_tolerance(exponent, tolerance):
    bound = round_bound(10**exponent)
    assert bound >= 10**exponent * (1 - 1e-12)
    values = tensor(np.linspace(0, 1, 200) ** 3 * bound)
    degree = degree_for(bound, tolerance)

    def add_product(base, alpha, vector):
        return base + alpha * values * vector

    (found,) = apply_functions((inverse,), add_product, torch.ones_like(values), bound, degree)
    close(found - inverse(values), 0, tolerance)
    close(values * (found - inverse(values)), 0, tolerance)


@pytest.mark.parametrize("bound", [1e300, np.finfo(float).max])
def test_the_bound_of_a_diverging_ensemble_does_not_overflow(bound):
    assert 1e100 < degree_for(round_bound(bound), 1e-11) < math.inf


def test_safe_sqrt_and_largest():
    x = tensor([0, 4]).requires_grad_()
    close(safe_sqrt(x), [0, 2])
    close(torch.autograd.grad(safe_sqrt(x).sum(), x)[0], [0, 0.25])
    assert largest(tensor([1, NAN, 3])) == 3
    assert 1e300 < largest(tensor([1, math.inf])) < math.inf
