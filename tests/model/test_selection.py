import jax
import numpy as np
import pytest

import epijax
from epijax import InputError, Piecewise, parameter
from epijax.model.selection import Selection


class Rates(epijax.DailyModel):
    death: epijax.Scalar = parameter(
        lambda: Piecewise([0.1, 0.2, 0.3], [10, 20]),
        "",
        bounds=(0, 1),
        symbol="mu",
        typical=(0, 0.4),
    )
    size: epijax.Scalar = parameter(50, "", bounds=(0, np.inf))
    drift: epijax.Scalar = parameter(-2, "")
    unset: epijax.Scalar | None = parameter(None, "")

    def initial(self):
        return {}

    def step(self, t, state):
        return state


MODEL = Rates(days=30)


def test_reads_labels_and_splits_in_the_order_given():
    chosen = Selection(MODEL, ["size", "mu", "death.breaks[1]"])
    assert chosen.labels == ["size", "mu[0]", "mu[1]", "mu[2]", "death.breaks[1]"]
    assert chosen.read(MODEL).tolist() == [50, 0.1, 0.2, 0.3, 20]
    assert chosen.split(np.arange(10).reshape(2, 5))["mu"].tolist() == [[1, 2, 3], [6, 7, 8]]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_writes_only_what_is_selected(transform):
    written = transform(Selection.write)(
        Selection(MODEL, ["mu[1]", "size"]), MODEL, np.array([0.9, 7])
    )
    expected = MODEL.set(mu=[0.1, 0.9, 0.3], size=7)
    jax.tree.map(np.testing.assert_array_equal, written, expected)


def test_writing_whole_numbers_keeps_the_leaves_floats():
    written = Selection(MODEL, ["size"]).write(MODEL, np.array([7]))
    assert jax.typeof(written.size) == jax.typeof(MODEL.size)


def test_bounds_are_declared_or_narrowed_by_name_or_label():
    limits = Selection(MODEL, ["mu", "size"]).bounds(MODEL, {"mu[1]": (0.2, 0.5), "size": (1, 9)})
    assert limits.tolist() == [[0, 0.2, 0, 1], [1, 0.5, 1, 9]]


def test_typical_ranges_are_finite():
    ranges = Selection(MODEL, ["mu[0]", "mu.breaks[0]", "size", "drift"]).typical(MODEL)
    assert ranges.T.tolist() == [[0, 0.4], [0, 29], [0, 100], [-4, 0]]


@pytest.mark.parametrize(
    ("name", "narrower"),
    [
        ("mu[0]", (0.6, 0.9)),
        ("size", (500, np.inf)),
        ("drift", (-np.inf, -9)),
        ("drift", (9, np.inf)),
    ],
)
def test_typical_ranges_stay_within_narrowed_bounds(name, narrower):
    (lower,), (upper,) = Selection(MODEL, [name]).typical(MODEL, {name: narrower})
    assert np.isfinite([lower, upper]).all()
    assert narrower[0] <= lower < upper <= narrower[1]


@pytest.mark.parametrize(
    ("names", "narrower", "message"),
    [
        (["deth"], {}, "Did you mean 'death'"),
        (["mu", "death[1]"], {}, "repeats 'mu'"),
        (["mu[3]"], {}, "3 values, numbered from 0"),
        (["days"], {}, "cannot be varied"),
        (["unset"], {}, "cannot be varied"),
        ([], {}, "at least one"),
        (["mu"], {"mu": (0, 2)}, "within its bounds, 0 to 1"),
        (["mu"], {"size": (0, 2)}, "not varied"),
    ],
)
def test_bad_selections_are_refused(names, narrower, message):
    with pytest.raises(InputError, match=message):
        Selection(MODEL, names).bounds(MODEL, narrower)
