"""The prior of each free value: a distribution, a random walk or both, cut off at its bounds.

NumPyro is imported only when a distribution is evaluated.
"""

import collections
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.inference.parameters.sites import Site
from epijax.inference.parameters.walks import Steps
from epijax.model.axes import Axis
from epijax.model.box import Box
from epijax.model.types import Scalar, as_floats
from epijax.runtime.errors import InputError

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Family(eqx.Module):
    """A NumPyro distribution by its name, made only when it is needed.

    NumPyro's own flatten in an order that differs between processes, so a program that takes one
    is never found in the compilation cache.
    """

    kind: str = eqx.field(static=True)
    arguments: tuple[Array, ...]

    def __init__(self, kind: str, *arguments: Any) -> None:
        self.kind, self.arguments = kind, tuple(map(as_floats, arguments))


Law: TypeAlias = "Distribution | Family"
Priors: TypeAlias = Mapping[str, Law]


def log_normal(median: Any, sigma: Any) -> Family:
    return Family("LogNormal", np.log(median), sigma)


def distribution(law: Law) -> "Distribution":
    import numpyro.distributions as dist

    if not isinstance(law, Family):
        return law
    return getattr(dist, law.kind)(*law.arguments, validate_args=False)


def kind_of(law: Law) -> str:
    return law.kind if isinstance(law, Family) else type(law).__name__


def is_piled_up(law: Law) -> bool:
    """Whether it is the law of a share, and is infinite at 0 or 1."""
    if kind_of(law) != "Beta":
        return False
    made = distribution(law)
    return bool(np.minimum(made.concentration0, made.concentration1).min() < 1)


def describe(law: Law, element: int) -> str:
    """The law of one element of its group, such as `Normal(0.01, 0.02)`."""
    if not isinstance(law, Family):
        return kind_of(law)
    numbers = [np.ravel(x)[element % np.size(x)] for x in law.arguments]
    if law.kind == "LogNormal":
        return f"LogNormal(median {np.exp(numbers[0]):.4g}, sigma {numbers[1]:.4g})"
    return f"{law.kind}({', '.join(f'{x:.4g}' for x in numbers)})"


def supported(bounds: Float[np.ndarray, "2 size"], name: str, law: Law) -> np.ndarray:
    """The part of the bounds on which the law has a density."""
    from numpyro.distributions import Distribution, constraints

    if not isinstance(law, Distribution | Family):
        raise InputError(f"The prior of {name} must be a NumPyro distribution, not {law!r}.")
    made, size = distribution(law), bounds.shape[1]
    if made.shape() not in ((), (1,), (size,)) or made.event_shape not in ((), (size,)):
        raise InputError(
            f"The prior of {name} has shape {made.shape()}, for {size} value(s). Give it shape () "
            f"or ({size},)."
        )
    support = made.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    ends = [getattr(support, end, None) for end in ("lower_bound", "upper_bound")]
    if support.is_discrete or (all(end is None for end in ends) and support != constraints.real):
        raise InputError(f"The prior of {name} must be continuous on an interval, not {support}.")
    lower = bounds[0] if ends[0] is None else np.maximum(bounds[0], ends[0])
    upper = bounds[1] if ends[1] is None else np.minimum(bounds[1], ends[1])
    if not (lower < upper).all():
        raise InputError(
            f"The prior of {name} allows no value within its bounds, {bounds[0, 0]:g} to "
            f"{bounds[1, 0]:g}. Change one of them."
        )
    return np.array([lower, upper])


def default_law(bounds: np.ndarray, typical: np.ndarray, log: bool) -> tuple[str, float, float]:
    """The family and arguments of a value's prior, from what its model declares."""
    (least, most), (lower, upper) = bounds, typical
    if (least, most) == (lower, upper):
        return "LogUniform" if log else "Uniform", lower, upper
    if least < 0:
        return "Normal", (lower + upper) / 2, upper - lower
    # A flat prior on a small rate would favour the large values, of which there are more.
    if lower > 0:
        return "LogNormal", np.log(lower * upper) / 2, np.log(upper / lower) / 2
    return "LogNormal", np.log(upper / (10 if most < np.inf else 2)), 2.0


Flat = Float[Array, " size"]

_MAX_REJECTIONS = 100_000
_FAR = 1e30  # stands in for an infinite bound, whose derivatives would be NaN


class Prior(eqx.Module):
    """The joint prior of one site's values. Its density is known up to a constant.

    Attributes:
        laws: One for each group of elements in `groups`. A fit without priors has none.
        steps: For a random walk. Then only the first value has a law, or none if it reverts.
        logarithmic: The elements whose law is meant for their logarithm, as is the default on a
            log scale. That decides where the mode lies, and nothing else.
    """

    site: Site = eqx.field(static=True)
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    laws: tuple[Law, ...]
    bounds: Float[Array, "2 size"]
    steps: Steps | None
    logarithmic: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def is_plain(self) -> bool:
        """Whether each value has a law of its own, from a named family."""
        return bool(self.laws) and not self.steps and all(type(x) is Family for x in self.laws)

    def parts(self, vector: Flat) -> tuple[Flat, Flat | None]:
        """Its own values in a problem's vector, and the level that they revert to."""
        level = self.steps and self.steps.level
        return vector[self.site.span], vector[level.span] if level else None

    def log_density(self, values: Flat, level: Flat | None = None) -> Scalar:
        """In the values' own units."""
        total = self._laws_density(values)
        if (steps := self.steps) is None:
            return total
        knots, shocks = values.reshape(-1, steps.groups), self.innovations(values, level)
        _, slopes = jax.jvp(steps.link.points, (knots,), (jnp.ones_like(knots),))
        total += norm.logpdf(shocks).sum() + jnp.log(jnp.abs(slopes.ravel()[-len(shocks) :])).sum()
        return total - steps.groups * jnp.log(steps.scales(len(knots))).sum() - self._inside(values)

    def loss(self, values: Flat, level: Flat | None = None) -> Scalar:
        """What a fit minimises: each part's negative log density on the scale that it is for."""
        total = self._laws_loss(values)
        if self.steps is None:
            return total
        total += jnp.sum(self.innovations(values, level) ** 2) / 2
        return total + self._inside(values) if self.laws else total

    def innovations(self, values: Flat, level: Flat | None = None) -> Flat:
        if self.steps is None:
            return jnp.zeros(0)
        return self.steps.innovations(values.reshape(-1, self.steps.groups), level).ravel()

    def laws_curvature(self, values: Flat) -> Float[Array, "size size"]:
        """A second derivative of the laws' loss that is never negative."""
        if any(distribution(law).event_shape for law in self.laws):
            sizes, axes = jnp.linalg.eigh(jax.hessian(self._laws_loss)(values))
            return (axes * jnp.abs(sizes)) @ axes.T
        _, bends = jax.jvp(jax.grad(self._laws_loss), (values,), (jnp.ones_like(values),))
        for group, law in zip(map(np.array, self.groups), self.laws, strict=True):
            if isinstance(law, Family) and law.kind == "LogNormal":  # its bend vanishes in the tail
                bends = bends.at[group].set((law.arguments[1] * values[group]) ** -2)
        return jnp.diag(jnp.abs(bends))

    def draw(self, key: PRNGKeyArray, level: Flat | None = None) -> Flat:
        """A walk that is not confined may leave the bounds."""
        last, *keys = jax.random.split(key, 1 + len(self.laws))
        values = jnp.zeros(self.bounds.shape[1])
        for own, group, law in zip(keys, map(np.array, self.groups), self.laws, strict=True):
            values = values.at[group].set(_within(own, distribution(law), self.bounds[:, group]))
        if (steps := self.steps) is None:
            return values
        knots = values.reshape(-1, steps.groups)
        if not steps.confined:
            shocks = jax.random.normal(last, knots[level is None :].shape)
            return steps.path(knots[0] if level is None else level, shocks).ravel()

        def walk(value: Flat, given: tuple[PRNGKeyArray, Array]) -> tuple[Flat, Flat]:
            lower, upper = (given[1] - value) / steps.step
            value += steps.step * jax.random.truncated_normal(given[0], lower, upper)
            return value, value

        bounds = self.bounds.reshape(2, *knots.shape).swapaxes(0, 1)
        later = jax.random.split(last, len(knots) - 1), bounds[1:]
        return knots.at[1:].set(jax.lax.scan(walk, knots[0], later)[1]).ravel()

    def descriptions(self) -> list[str]:
        """Each element's law in a few words."""
        texts = {
            index: describe(law, place)
            for group, law in zip(self.groups, self.laws, strict=True)
            for place, index in enumerate(group)
        }
        step = "" if self.steps is None else f"random walk, step {float(self.steps.step):.4g}"
        return [texts.get(index, step) for index in range(self.bounds.shape[1])]

    def _inside(self, values: Flat) -> Scalar:
        """The log probability that each step stays within the bounds."""
        if self.steps is None or not self.steps.confined:
            return jnp.zeros(())
        width = self.steps.groups
        bounds = jnp.clip(self.bounds[:, width:], -_FAR, _FAR)
        lower, upper = (bounds - values[:-width]) / self.steps.step
        return jnp.log(ndtr(upper) - ndtr(lower)).sum()

    def _laws_density(self, values: Flat) -> Scalar:
        pairs = zip(map(np.array, self.groups), self.laws, strict=True)
        return sum((distribution(x).log_prob(values[at]).sum() for at, x in pairs), jnp.zeros(()))

    def _laws_loss(self, values: Flat) -> Scalar:
        logs = jnp.log(values[np.array(self.logarithmic, int)])
        return -self._laws_density(values) - logs.sum()


def prior_loss(priors: Sequence[Prior], vector: Flat) -> Scalar:
    """What these priors add to a fit's loss."""
    losses = (prior.loss(*parts) for prior, _, parts in _in_few(priors, vector))
    return sum(losses, jnp.zeros(()))


def prior_curvature(priors: Sequence[Prior], vector: Flat) -> Float[Array, "n n"]:
    """Gauss-Newton's for the walks, and the laws' own."""
    curvature = jnp.zeros((len(vector), len(vector)))
    if walks := [prior for prior in priors if prior.steps is not None]:
        rows = jax.jacfwd(lambda x: jnp.concatenate([p.innovations(*p.parts(x)) for p in walks]))
        curvature = (slopes := rows(vector)).T @ slopes
    for prior, at, (values, _) in _in_few(priors, vector):
        if prior.laws:
            block = (at, at) if isinstance(at, slice) else np.ix_(at, at)
            curvature = curvature.at[block].add(prior.laws_curvature(values))
    return curvature


def merged(priors: Sequence[Prior]) -> Prior:
    """Plain priors as one, with a law for each family.

    A program then grows with the number of families, and not with that of the values.
    """
    groups = collections.defaultdict[str, list[int]](list)
    arguments = collections.defaultdict[str, list[list[Array]]](list)
    logarithmic, size = list[int](), 0
    for prior in priors:
        for group, law in zip(prior.groups, prior.laws, strict=True):
            groups[law.kind] += [size + at for at in group]
            arguments[law.kind].append([jnp.broadcast_to(x, len(group)) for x in law.arguments])
        logarithmic += [size + at for at in prior.logarithmic]
        size += prior.bounds.shape[1]
    laws = [Family(k, *map(jnp.concatenate, zip(*x, strict=True))) for k, x in arguments.items()]
    site, bounds = Site("", 0, (Axis.plain(size),)), jnp.hstack([x.bounds for x in priors])
    return Prior(site, (*map(tuple, groups.values()),), (*laws,), bounds, None, (*logarithmic,))


def _in_few(priors: Sequence[Prior], vector: Flat) -> list[tuple[Prior, Any, tuple[Any, ...]]]:
    """The priors with the plain ones as one, each with its place in the vector and its `parts`."""
    found = [(x, x.site.span, x.parts(vector)) for x in priors if not x.is_plain]
    if not (plain := [x for x in priors if x.is_plain]):
        return found
    at = np.r_[*(x.site.span for x in plain)]
    return [*found, (merged(plain), at, (vector[at], None))]


def choose_prior(
    site: Site, box: Box, given: Priors, usual: Priors, steps: Steps | None = None
) -> Prior:
    """An element's law is that given for its label, or for its name, or else the default.

    `usual` holds defaults by name, for values whose declared range says too little.
    """
    labels, bounds = box.labels[site.span], box.bounds[:, site.span].copy()
    own = range(len(labels) if steps is None else steps.groups * (steps.level is None))
    for label in given.keys() & labels[len(own) :]:
        raise InputError(f"{site.name} is a random walk, so {label} can have no prior of its own.")
    named = [i for i in own if site.shape and labels[i] in given]
    laws: dict[tuple[int, ...], tuple[str, Law]] = {
        (i,): (labels[i], given[labels[i]]) for i in named
    }
    rest, log = tuple(i for i in own if i not in named), box.log[site.span]
    if rest and site.name in (stated := {**usual, **given}):
        laws[rest] = site.name, stated[site.name]
    else:
        typical = box.typical[:, site.span]
        defaults = {i: default_law(bounds[:, i], typical[:, i], log[i]) for i in rest}
        for kind in dict.fromkeys(each[0] for each in defaults.values()):
            alike = {i: numbers for i, (name, *numbers) in defaults.items() if name == kind}
            laws[tuple(alike)] = site.name, Family(kind, *np.transpose(list(alike.values())))
    for group, (name, law) in laws.items():
        bounds[:, group] = supported(bounds[:, group], name, law)
    logarithmic = () if site.name in given else tuple(i for i in rest if log[i])
    chosen = tuple(law for _, law in laws.values())
    return Prior(site, tuple(laws), chosen, as_floats(bounds), steps, logarithmic)


def _within(key: PRNGKeyArray, law: Any, bounds: Array) -> Flat:
    """A draw within the bounds, by rejection. It is NaN if the law has next to no mass there."""
    whole = law if law.event_shape else law.expand(bounds.shape[1:])

    def attempt(search: tuple[Array, Array]) -> tuple[Array, Array]:
        values, tries = search
        fresh = whole.sample(jax.random.fold_in(key, tries))
        inside = (bounds[0] <= fresh) & (fresh <= bounds[1])
        inside = inside.all() if law.event_shape else inside
        return jnp.where(jnp.isnan(values) & inside, fresh, values), tries + 1

    def unfinished(search: tuple[Array, Array]) -> Array:
        return jnp.isnan(search[0]).any() & (search[1] < _MAX_REJECTIONS)

    return jax.lax.while_loop(
        unfinished, attempt, (jnp.full(bounds.shape[1], np.nan), jnp.array(0))
    )[0]
