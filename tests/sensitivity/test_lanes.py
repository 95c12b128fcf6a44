"""A loop in lanes gives what a plain loop gives, whatever its body does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax.sensitivity.lanes import together, while_in_lanes
from tests.sensitivity.toys import Ages

RNG = np.random.default_rng(0)
MATRIX, CUBE = RNG.random((3, 3)), RNG.random((2, 3, 3))
BODIES = {
    "matrix": lambda x, rate: x @ MATRIX * rate,
    "both vary": lambda x, rate: (x * rate) @ (x.T @ x),
    "stacked product": lambda x, rate: jnp.einsum("aij,aj->ai", CUBE, x) * rate,
    "two summed axes": lambda x, rate: x + jnp.einsum("aij,aj->i", CUBE * rate, x),
    "outer": lambda x, rate: jnp.einsum("a,b->ab", x[:, 0], x[1]) + rate,
    "sums": lambda x, rate: x / x.sum() + x.sum(0) * rate + x.mean(1, keepdims=True),
    "choice": lambda x, rate: jnp.where(x > rate, jnp.clip(x, 0, 0.7), jax.nn.relu(x) ** rate),
    "scatter": lambda x, rate: jnp.roll(x, 1).at[0, 0].set(rate),
}


@pytest.mark.parametrize("name", BODIES)
@pytest.mark.parametrize("last_varies", [False, True])
def test_a_batch_is_its_runs(name, last_varies):
    first, rates = RNG.random((2, 3)), RNG.random(5)
    lasts = np.arange(5) if last_varies else 3

    def run(rate, last):
        def body(day, x):
            return day + 1, together(jnp.tanh(BODIES[name](x, rate)))

        return while_in_lanes(lambda day: day < last, body, jnp.array(0), jnp.asarray(first))[1]

    found = jax.jit(jax.vmap(run, (0, 0 if last_varies else None)))(rates, lasts)
    for rate, last, own in zip(rates, np.broadcast_to(lasts, 5), found, strict=True):
        expected = first
        for _ in range(last):
            expected = np.tanh(BODIES[name](jnp.asarray(expected), rate))
        np.testing.assert_allclose(own, expected, rtol=1e-13)


def test_groups_are_swept_as_they_are_simulated():
    outcomes = ["max(total(i))", "final(s[1])", "day_of_max(i)", "min(s)"]
    result = epijax.sweep(Ages(), {"beta": 0.3}, outcomes, samples=3)
    assert result._experiment.evaluator.outputs is None  # with no trajectory in memory
    for _, row in result.to_frame().iterrows():
        run = epijax.simulate(Ages(beta=row["beta"]))
        infected, s = run["i"].sum(1), run["s"]
        expected = infected.max(), s[-1, 1], run.days[infected.argmax()], s.sum(1).min()
        np.testing.assert_allclose(row[outcomes].to_numpy(float), expected, rtol=1e-11)


def test_one_day_that_is_not_a_number_fails_the_run():
    class Gap(Ages):
        def outputs(self, t, state):
            return {"i": jnp.where((t == 17) & (self.beta > 0.3), jnp.nan, state["i"].sum())}

    runs = epijax.sweep(Gap(), {"beta": 0.3}, "max(i)", samples=16).to_frame()
    assert (runs["ok"] == (runs["beta"] <= 0.3)).all()
