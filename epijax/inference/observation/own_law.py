"""A user's error law: a function from the expected value to a NumPyro distribution.

Only the distribution's density, support and draws are asked for. Fisher's information,

    I = E[g g'], with g the gradient of log p(y) in the mean and the law's parameters,

and the chance of a censored report are both sums over nodes y = centre + width * sinh(t), on the
scale on which the support is the whole line. Even steps in t reach far into heavy tails.
"""

import contextlib
import dataclasses
import functools
import inspect
import math
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.inference.observation.error_laws import (
    Ends,
    ErrorLaw,
    LawRecipe,
    Points,
    ScoredReports,
    floored,
    root_mean_square,
    shortfall_factor,
)
from epijax.inference.parameters.priors import log_normal
from epijax.inference.parameters.space import Quantity
from epijax.model.types import Scalar, as_floats
from epijax.runtime.errors import InputError, unknown
from epijax.runtime.user_code import import_file

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

LawFunction: TypeAlias = Callable[..., Any]
Nodes = Float[Array, "node point"]

_EXAMPLE = "lambda mean, sd: dist.Normal(mean, sd)"
_NODES = 0.35 * (np.arange(24)[:, None] - 11.5)  # of t
_OPEN_END = 7.0  # of t
_LEGENDRE = np.polynomial.legendre.leggauss(64)
_NARROW = 2.5  # a width of counts, below which the nodes are the whole numbers themselves
_OUTLYING = 4.0  # standardised residuals
_TINY = 1e-9  # of the unit; keeps the likelihood finite where the model expects nothing
_PROBE = 0.37  # as a mean or a parameter, it suits laws of counts, amounts and shares alike
_TRIED = 10 ** (np.arange(-36, 37) / 3)
_PROBED_REPORTS = 64

_switch = threading.RLock()  # NumPyro's is one for all threads


@contextlib.contextmanager
def _unvalidated() -> Iterator[None]:
    """NumPyro's checks would refuse averaged counts, and nodes between whole numbers."""
    import numpyro

    with _switch, numpyro.validation_enabled(False):
        yield


class _Quadrature(NamedTuple):
    """Where a law has its mass. `link` leads from the whole line to the reports."""

    link: Any
    centre: Points
    width: Points

    def standardised(self, reports: Array) -> Array:
        return (self.link.inv(reports) - self.centre) / self.width

    def nodes(self, t: Any) -> tuple[Nodes, Nodes]:
        """Reports, and their slopes in t."""
        t = t + jnp.zeros_like(self.centre)
        return jax.jvp(
            lambda t: self.link(self.centre + self.width * jnp.sinh(t)), (t,), (jnp.ones_like(t),)
        )


class OwnLaw(ErrorLaw):
    """
    Attributes:
        names: Of the function's arguments after the mean.
        least: The `unit`, if the law needs a positive mean.
    """

    function: LawFunction = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    counts: bool = eqx.field(static=True)
    least: Scalar | None

    is_likelihood = True

    @property
    def is_discrete(self) -> bool:
        return self.counts

    @property
    def unit(self) -> Scalar | None:
        return self.least

    def parameters(self, observed: Points) -> dict[str, Quantity]:
        """Nothing tells their units, so each is sought near the value that best explains how the
        reports differ from their neighbours."""
        seen = np.asarray(observed)
        around = np.pad(seen, 1, mode="reflect")
        rows = np.linspace(0, len(seen) - 1, _PROBED_REPORTS).astype(int)
        means = (around[:-2] + seen + around[2:]) / 3
        best, found = np.full(len(self.names), _PROBE), {}
        for at, name in [*enumerate(self.names)] * len(self.names):
            tried = np.where(np.arange(len(best)) == at, _TRIED[:, None], best)
            losses, bends = np.asarray(_total_losses(self, means[rows], seen[rows], tried))
            if not (run := _sound_run(losses, bends)).size:
                raise InputError(
                    f"The error law {name_of(self.function)} gives reports from {seen.min():g} to "
                    f"{seen.max():g} no density, at any {name}. Check that it suits them."
                )
            best[at] = value = _TRIED[_most_ordinary(run[losses[run] <= losses[run].min() + 1])]
            ends = np.clip(
                _TRIED[run[[0, -1]]] * [1, _TRIED[1] / _TRIED[0]], value / 1e6, value * 1e6
            )
            ranges = tuple(ends), tuple(np.clip([value / 2, 5 * value], *ends))
            found[name] = Quantity(*ranges, log_normal(value, 2.0), log=True)
        return found

    @_unvalidated()
    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return -self._at(mean, spread).log_prob(observed)

    @_unvalidated()
    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return self._at(mean, spread).expand(mean.shape).sample(key).astype(float)

    @_unvalidated()
    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        grid = self._grid(mean, spread)
        return (observed - grid.centre) / grid.width if self.counts else grid.standardised(observed)

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self._fisher(mean, spread)[:, 0, 0]

    def curvature(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        """For an outlier it is the secant's, whose step leads to the report."""
        information, miss = self.information(mean, observed, spread), mean - observed
        slope = jax.grad(lambda x: self.loss(x, observed, spread).sum())(mean)
        outlying = (miss**2 * information / _OUTLYING**2) ** 2
        secant = jnp.abs(slope) / jnp.where(miss == 0, 1, jnp.abs(miss))
        curvature = secant + (information - secant) / (1 + outlying)
        return curvature * (shortfall_factor(self._floored(mean), observed) if self.counts else 1)

    def spread_shifts(self, mean: Points, spread: Scalar) -> Float[Array, "parameter point"]:
        fisher = self._fisher(mean, spread)
        return fisher[:, 0, 1:].T / jnp.maximum(fisher[:, 0, 0], 1e-300)

    def spread_information(self, mean: Points, spread: Scalar) -> Float[Array, "point k k"]:
        fisher, shifts = self._fisher(mean, spread), self.spread_shifts(mean, spread)
        return fisher[:, 1:, 1:] - fisher[:, 1:, :1] * shifts.T[:, None]

    def spread_curvature(self, mean: Points, observed: Points, spread: Scalar) -> Array:
        # Far from its best value, plain scoring would ask for an enormous step.
        values = jnp.ravel(spread)
        pulls = -values * jax.jacfwd(lambda x: self.loss(mean, observed, x))(values)
        excess = jnp.maximum(jnp.abs(pulls) - _OUTLYING**2, 0) / values**2
        return self.spread_information(mean, spread) + excess[..., None] * jnp.eye(len(values))

    @_unvalidated()
    def log_between(self, mean: Points, ends: Ends, is_closed: Ends, spread: Scalar) -> Points:
        grid = self._grid(mean, spread)
        t = jnp.arcsinh(grid.standardised(ends))
        lower = jnp.where(is_closed[0], t[0], jnp.minimum(t[1] - 1, -_OPEN_END))
        upper = jnp.where(is_closed[1], t[1], jnp.maximum(t[0] + 1, _OPEN_END))
        at, weights = (x[:, None] for x in _LEGENDRE)
        reports, slopes = grid.nodes(lower + (upper - lower) * (at + 1) / 2)
        logs = jnp.log(slopes * weights * (upper - lower) / 2)
        return jax.nn.logsumexp(self._log_masses(mean, spread, reports, logs), axis=0)

    def _floored(self, mean: Points) -> Points:
        return mean if self.least is None else floored(mean) + _TINY * self.least

    def _at(self, mean: Points, spread: Scalar) -> "Distribution":
        return self.function(self._floored(mean), *jnp.ravel(spread)[: len(self.names)])

    def _grid(self, mean: Points, spread: Scalar) -> _Quadrature:
        """Around `mean` or the law's own, whichever is likelier. The density there gives the width
        of a normal law as high. For counts both are in whole numbers."""
        from numpyro.distributions import biject_to, constraints

        mean, spread = jax.lax.stop_gradient((mean, spread))
        law, mean = self._at(mean, spread), self._floored(mean)
        try:
            centres = jnp.stack([mean, jnp.broadcast_to(law.mean, mean.shape)])
        except NotImplementedError:
            centres = mean[None]
        link = biject_to(constraints.real if self.counts else law.support)
        points = link.inv(centres)
        logs = law.log_prob(jnp.round(centres) if self.counts else centres)
        logs = jnp.nan_to_num(logs + link.log_abs_det_jacobian(points, centres), nan=-jnp.inf)
        centre = jnp.take_along_axis(points, logs.argmax(axis=0)[None], 0)[0]
        return _Quadrature(link, centre, jnp.exp(-logs.max(axis=0)) / math.sqrt(math.tau))

    def _nodes(self, mean: Points, spread: Scalar) -> tuple[Nodes, Nodes]:
        """Reports, and the logarithm of the stretch that each stands for."""
        grid = self._grid(mean, spread)
        if not self.counts:
            reports, slopes = grid.nodes(_NODES)
            return reports, jnp.log(slopes)
        # A wide law of counts is nil itself, and a density from a half upwards.
        half, reach = grid.centre + 0.5, grid.width / (grid.centre + 0.5)
        above = half * jnp.exp(reach * np.sinh(_NODES))
        stretches = above * reach * np.cosh(_NODES) * (_NODES[1] - _NODES[0])
        wide = jnp.stack([above + 0.5, jnp.log(stretches)]).at[:, 0].set(0)
        whole = jnp.maximum(jnp.round(grid.centre) - 10, 0) + np.arange(len(_NODES))[:, None]
        reports, logs = jnp.where(grid.width < _NARROW, jnp.stack([whole, 0 * whole]), wide)
        is_smooth = jnp.isfinite(self._at(mean, spread).log_prob(reports))
        return jnp.where(is_smooth, reports, jnp.round(reports)), logs

    def _log_masses(self, mean: Points, spread: Scalar, reports: Nodes, logs: Nodes) -> Nodes:
        """Nodes without a density must not reach the derivatives."""
        law = self._at(mean, spread)
        is_inside = jnp.isfinite(law.log_prob(reports) + logs)
        is_inside &= law.support(jnp.ceil(reports) if self.counts else reports)
        likeliest = jnp.where(is_inside, law.log_prob(reports), -jnp.inf).argmax(axis=0)
        safe = jnp.where(is_inside, reports, jnp.take_along_axis(reports, likeliest[None], 0))
        return jnp.where(is_inside, law.log_prob(safe) + logs, -jnp.inf)

    @jax.jit  # so that it is traced once for its several uses
    @_unvalidated()
    def _fisher(self, mean: Points, spread: Scalar) -> Float[Array, "point 1+k 1+k"]:
        reports, logs = self._nodes(mean, spread)
        masses = jax.nn.softmax(self._log_masses(mean, spread, reports, logs), axis=0)

        def log_density(values: Array) -> Nodes:
            return self.function(self._floored(mean) + values[0], *values[1:]).log_prob(reports)

        scores = jax.jacfwd(log_density)(jnp.append(0.0, jnp.ravel(spread)[: len(self.names)]))
        scores = jnp.where(masses[..., None] > 0, jnp.sqrt(masses)[..., None] * scores, 0)
        return jnp.sum(scores[..., None] * scores[..., None, :], axis=0)


@jax.jit
def _total_losses(law: OwnLaw, mean: Points, observed: Points, tried: Array) -> Array:
    """At each row of parameters, and the second difference over a small step there."""
    total = jax.vmap(jax.vmap(lambda spread: law.loss(mean, observed, spread).sum()))
    below, at, above = total(tried * np.reshape([1 - 1e-5, 1, 1 + 1e-5], (3, 1, 1)))
    return jnp.stack([at, below - 2 * at + above])


def _sound_run(losses: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """The tried values between which the density is finite, and more than rounding error.

    A negative binomial's is noise at a vast concentration, and a search would feed on that.
    """
    is_sound = np.abs(bends) < 1e-7 * (_PROBED_REPORTS + np.abs(losses))
    sound, runs = np.flatnonzero(is_sound), np.cumsum(~is_sound)
    return sound[runs[sound] == runs[_most_ordinary(sound)]] if sound.size else sound


def _most_ordinary(positions: np.ndarray) -> int:
    """That of the tried value nearest to 1."""
    return positions[np.abs(np.log(_TRIED[positions])).argmin()]


def name_of(error: str | LawFunction) -> str:
    """For messages."""
    if isinstance(error, str):
        return error.rpartition(":")[2]
    return getattr(error, "__name__", "<lambda>").replace("<lambda>", "own")


def in_file(reference: str) -> LawFunction:
    """`file.py:function`. This runs that file."""
    file, _, name = reference.rpartition(":")
    module = import_file(file, "error law")
    if not callable(function := getattr(module, name, None)):
        own = [x for x, f in vars(module).items() if inspect.isfunction(f) and x[0] != "_"]
        raise unknown(f"function in {file}", name, own)
    return function


@functools.lru_cache(maxsize=64)
def recipe_of(function: LawFunction) -> LawRecipe:
    """What the law can score, as a trial of it shows."""
    names = _parameter_names(function)
    support, is_defined = _tried(function, len(names))
    is_positive = bool(np.all(np.asarray(getattr(support, "lower_bound", -1)) >= 0))
    law = OwnLaw(function, names, bool(support.is_discrete), None)

    def build(reports: ScoredReports) -> OwnLaw:
        if not is_positive and (is_defined["at no mean"] or reports.observed.max() <= 0):
            return law
        least = 1.0 if law.counts else root_mean_square(reports.observed) / 1000
        return dataclasses.replace(law, least=as_floats(least))

    cannot_score = ["negative"] * is_positive + ["widely censored"] * law.counts
    cannot_score += ["zero"] * (is_positive and not is_defined["for no report"])
    return LawRecipe(build, tuple(cannot_score), has_sd=bool(names))


def _parameter_names(function: LawFunction) -> tuple[str, ...]:
    """The argument after the mean, and any further ones without a default."""
    arguments = [
        each
        for each in inspect.signature(function).parameters.values()
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
    ]
    if not arguments:
        raise InputError(f"An error law must take the expected value, as in `{_EXAMPLE}`.")
    return tuple(x.name for at, x in enumerate(arguments[1:]) if not at or x.default is x.empty)


def _tried(function: LawFunction, parameters: int) -> tuple[Any, dict[str, bool]]:
    """The law's support, and where it has a density."""
    from numpyro.distributions import Distribution

    def at(mean: Any) -> Any:
        return function(jnp.asarray(mean), *jnp.full(parameters, _PROBE))

    with _unvalidated():
        if not isinstance(law := at(_PROBE), Distribution):
            raise InputError(
                f"The error law {name_of(function)} must return a NumPyro distribution, as "
                f"`{_EXAMPLE}` does, and not {type(law).__name__}."
            )
        report = 1.0 if law.support.is_discrete else _PROBE
        means = np.array([_PROBE, 0.0, -1e6, _PROBE / 2])
        log_density = jax.jit(lambda mean: at(mean).log_prob(report))
        logs = np.asarray(log_density(means)) if law.shape() == () else np.zeros(0)
        alone = [log_density(mean) for mean in means[::3]]
        if logs.shape != (4,) or not np.allclose(logs[::3], alone, equal_nan=True):
            raise InputError(
                f"The error law {name_of(function)} must give each report a distribution from its "
                "own expected value alone. It cannot hold an array by report, or mix the reports."
            )
        is_zero_possible = law.support(0.0) & jnp.isfinite(law.log_prob(0.0))
        return law.support, {
            "at no mean": bool(np.isfinite(logs[1:3]).all()),
            "for no report": bool(is_zero_possible),
        }
