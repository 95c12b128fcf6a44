import numpy as np
import pytest
from scipy.stats import qmc

from epijax import InputError
from epijax.sensitivity.designs import make_design

NAMES = ("sobol", "latin", "grid", "saltelli", "morris", "derivatives")


def whole(design):
    return design.points(range(design.groups))


@pytest.mark.parametrize("name", NAMES)
def test_any_stretch_of_a_design_can_be_made_alone(name):
    design = make_design(name, 3, 5000, seed=4)
    cuts = [0, 1, 300, 777, design.groups]
    pieces = [design.points(range(*cuts[index : index + 2])) for index in range(4)]
    np.testing.assert_array_equal(np.vstack(pieces), whole(design))
    assert whole(design).shape == (design.runs, 3)
    assert 0 <= whole(design).min() < whole(design).max() <= 1


@pytest.mark.parametrize("name", [name for name in NAMES if name != "grid"])
def test_the_seed_decides_the_points(name):
    first, again, other = (whole(make_design(name, 3, 100, seed)) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_sobol_points_are_scipys():
    ours = whole(make_design("sobol", 7, 2048, seed=3))
    theirs = qmc.Sobol(7, bits=32, rng=np.random.default_rng(3)).random(2048)
    np.testing.assert_array_equal(np.unique(ours, axis=0), np.unique(theirs, axis=0))


@pytest.mark.parametrize("samples", [2, 17, 1000, 4097])
def test_a_latin_hypercube_has_one_run_in_each_stratum(samples):
    strata = np.floor(whole(make_design("latin", 4, samples, seed=0)) * samples)
    assert (np.arange(samples) == np.sort(strata, axis=0).T).all()


def test_a_latin_hypercube_pairs_its_strata_at_random():
    points = whole(make_design("latin", 12, 20_000, seed=0))
    with_order = np.column_stack([points, np.arange(len(points))])
    assert np.abs(np.corrcoef(with_order.T) - np.eye(13)).max() < 4 / np.sqrt(len(points))


@pytest.mark.parametrize(
    ("width", "samples", "levels"),
    [
        (1, 7, [7]),
        (2, 100, [10, 10]),
        (3, 1000, [10, 10, 10]),
        (3, 1099, [10, 10, 10]),
        (3, 1100, [11, 10, 10]),
        (4, 16, [2, 2, 2, 2]),
    ],
)
def test_a_grid_has_as_many_levels_as_fit(width, samples, levels):
    points = whole(make_design("grid", width, samples, seed=0))
    assert len(np.unique(points, axis=0)) == np.prod(levels)
    for column, count in zip(points.T, levels, strict=True):
        np.testing.assert_allclose(np.unique(column), np.linspace(0, 1, count))


def test_a_morris_walk_moves_each_parameter_once():
    moves = np.diff(whole(make_design("morris", 5, 600, seed=0)).reshape(100, 6, 5), axis=1)
    assert ((moves != 0).sum(axis=1) == 1).all()
    assert ((moves != 0).sum(axis=2) == 1).all()
    np.testing.assert_allclose(np.abs(moves[moves != 0]), 2 / 3)


@pytest.mark.parametrize(
    ("name", "samples", "message"),
    [
        ("grid", 30_000, r"at least 2\^15"),
        ("saltelli", 33, "at least 34"),
        ("sobel", 100, "Did you mean 'sobol'"),
        ("sobol", 0, "samples must be greater than or equal to 2"),
        ("sobol", 10.5, "samples must be a valid integer"),
        ("sobol", 10**12, "samples must be less than or equal to 2147483648"),
    ],
)
def test_an_impossible_design_is_refused(name, samples, message):
    with pytest.raises(InputError, match=message):
        make_design(name, 15, samples, seed=0)
