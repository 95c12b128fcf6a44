"""The parts of the local search, in NumPy alone."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from epijax.policy.curvature import Curvature, Secant, diagonal_from, nudged
from epijax.policy.points import Point
from epijax.policy.quadratic import Duals, QuadraticProgram
from epijax.policy.sqp import descend

SIZE = 120
PATHS = [np.arange(SIZE)]


def over_time(rng):
    """A factor of a Hessian: each period's own cost, and that of a stock which adds them up."""
    own = np.diag(np.sqrt(np.geomspace(1, 100, SIZE)))
    return np.vstack([own, 0.05 * np.tril(np.ones((SIZE, SIZE)))]), rng.normal(2, 3, 2 * SIZE)


@pytest.mark.parametrize("seed", range(12))
def test_a_quadratic_program_meets_the_conditions_for_its_minimum(seed):
    rng = np.random.default_rng(seed)
    secants = [Secant(*rng.normal(size=(2, SIZE))) for _ in range(seed)]
    hessian = Curvature.of(rng.uniform(0.1, 10, SIZE), secants)
    # Neighbouring rows are nearly parallel, as those of a ceiling on a path are.
    rows = np.cumsum(rng.normal(size=([0, 2, 300][seed % 3], SIZE)), axis=0) / SIZE
    box, room = np.full(SIZE, 0.3), rng.uniform(0, 0.02, len(rows))
    program = QuadraticProgram(hessian, rng.normal(size=SIZE), -box, box, rows, room)
    duals = Duals(np.zeros(SIZE), np.zeros(len(rows)))
    for _ in "cold", "warm":
        x, duals = program.solve(duals)
        gradient = hessian.dense() @ x + program.cost + duals.bounds + duals.rows @ rows
        np.testing.assert_allclose(gradient, 0, atol=1e-7)
        assert (np.abs(x) <= box + 1e-8).all() and (rows @ x <= room + 1e-8).all()
        assert (duals.rows >= 0).all() and duals.rows @ (room - rows @ x) < 1e-7
        np.testing.assert_allclose(duals.bounds * x, np.abs(duals.bounds) * box, atol=1e-7)


@pytest.mark.parametrize("level", [0, 0.5, 1])
def test_one_nudge_shows_each_periods_own_curvature_even_on_a_bound(level):
    factor, _ = over_time(np.random.default_rng(0))
    move = nudged(np.full(SIZE, float(level)), PATHS) - level
    found = diagonal_from(Secant(move, factor.T @ factor @ move), PATHS, assumed=1)
    np.testing.assert_allclose(found, np.geomspace(1, 100, SIZE), rtol=0.05)


def test_the_measured_diagonal_reaches_the_same_minimum_in_half_the_evaluations():
    factor, wanted = over_time(np.random.default_rng(0))
    best, counts = lsq_linear(factor, wanted, bounds=(0, 1), tol=1e-14), []

    def evaluate(unit, near):
        counts[-1] += 1
        miss = factor @ unit - wanted
        terms, slopes = np.array([miss @ miss / 2]), (miss @ factor)[None]
        return Point(unit, terms, slopes, 1, np.zeros(0), np.zeros((0, SIZE)))

    for paths in PATHS, ():
        counts.append(0)
        found = descend(evaluate, np.full(SIZE, 0.5), 100, paths)
        assert found.converged and found.objective == pytest.approx(best.cost, rel=1e-7)
    assert 2 * counts[0] < counts[1]
