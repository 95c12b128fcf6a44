import jax
import numpy as np
import pytest

from epijax.solve.paths.tridiagonal import factorise


@jax.jit
def solve(blocks, right):
    patterns = [np.ones(x.shape[1:], bool) for x in blocks]
    return factorise([x.transpose(1, 2, 0) for x in blocks], patterns).solve(right.T).T


def system(periods, size):
    rng = np.random.default_rng(size)
    lower, diagonal, upper = rng.normal(size=(3, periods, size, size))
    return (lower, diagonal + 4 * np.sqrt(size) * np.eye(size), upper), rng.normal(
        size=(periods, size)
    )


def dense(lower, diagonal, upper):
    periods, size, _ = diagonal.shape
    matrix = np.zeros((periods, size, periods + 2, size))
    for t in range(periods):
        matrix[t, :, t : t + 3] = np.stack([lower[t], diagonal[t], upper[t]], axis=1)
    return matrix[:, :, 1:-1].reshape(periods * size, -1)


@pytest.mark.parametrize(("periods", "size"), [(1, 2), (40, 1), (40, 3), (6, 13)])
def test_agrees_with_a_dense_solve(periods, size):
    blocks, right = system(periods, size)
    expected = np.linalg.solve(dense(*blocks), right.ravel())
    np.testing.assert_allclose(solve(blocks, right).ravel(), expected, rtol=1e-10, atol=1e-13)


def test_pivots_when_equations_are_not_in_the_order_of_the_unknowns():
    (lower, diagonal, upper), right = system(40, 3)
    blocks = (lower, np.roll(diagonal * np.eye(3), 1, axis=1), upper)
    expected = np.linalg.solve(dense(*blocks), right.ravel())
    np.testing.assert_allclose(solve(blocks, right).ravel(), expected, rtol=1e-10, atol=1e-13)


def test_reverse_mode_solves_the_transposed_system():
    blocks, right = system(40, 3)
    gradient = jax.jit(jax.grad(lambda b: (solve(blocks, b) * right).sum()))(right)
    expected = np.linalg.solve(dense(*blocks).T, right.ravel())
    np.testing.assert_allclose(gradient.ravel(), expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(("lagged", "leading"), [([0, 3], [1, 3, 4]), ([], [2]), ([2], [])])
def test_uses_the_sparsity_of_lags_leads_and_explicit_unknowns(lagged, leading):
    (lower, diagonal, upper), right = system(12, 5)
    diagonal[:, 1:, 0] = diagonal[:, :4, 4] = 0
    diagonal = np.roll(diagonal, 2, axis=1)
    lower, upper = lower * np.isin(range(5), lagged), upper * np.isin(range(5), leading)
    expected = np.linalg.solve(dense(lower, diagonal, upper), right.ravel())
    blocks = [x.transpose(1, 2, 0) for x in (lower, diagonal, upper)]
    patterns = [x.any(axis=-1) for x in blocks]
    found = jax.jit(lambda b, r: factorise(b, patterns).solve(r))(blocks, right.T)
    np.testing.assert_allclose(found.T.ravel(), expected, rtol=1e-10, atol=1e-13)
