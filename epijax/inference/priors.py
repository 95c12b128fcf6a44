"""The prior of each parameter: the user's or a default, cut off at the parameter's bounds."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from epijax.model.box import Box
from epijax.model.types import Scalar, as_floats
from epijax.runtime.errors import InputError, unknown

_MAX_REJECTIONS = 100_000
_FAR = 1e30  # stands in for an infinite bound, whose derivatives would be NaN


class Family(eqx.Module):
    """A NumPyro distribution, made only when it is needed.

    NumPyro's own flatten in an order that differs between processes, so a program that takes one
    is never found in the compilation cache.
    """

    kind: type[dist.Distribution] = eqx.field(static=True)
    arguments: tuple[Array, ...]

    def __init__(self, kind: type[dist.Distribution], *arguments: Any) -> None:
        self.kind, self.arguments = kind, tuple(map(as_floats, arguments))


Law: TypeAlias = dist.Distribution | Family
Priors = Mapping[str, Law]


def log_normal(median: Any, sigma: Any) -> Family:
    return Family(dist.LogNormal, np.log(median), sigma)


def distribution(law: Law) -> dist.Distribution:
    return law.kind(*law.arguments, validate_args=False) if isinstance(law, Family) else law


class Site(NamedTuple):
    """A name, and the elements of the vector that it stands for."""

    name: str
    offset: int
    shape: tuple[int, ...]

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + math.prod(self.shape))


def sites_of(labels: list[str], names: list[str]) -> list[Site]:
    """Elements `x[0]`, `x[1]`, ... share the site `x`, unless they are among `names` themselves."""
    owners = [label if label in names else label.partition("[")[0] for label in labels]
    return [
        Site(name, owners.index(name), () if name in labels else (owners.count(name),))
        for name in dict.fromkeys(owners)
    ]


class Prior(eqx.Module):
    """The joint prior of one site's values. Its density is known up to a constant.

    Attributes:
        laws: One for each group of elements in `groups`.
        step: For a random walk, the standard deviation of its steps. Then only the first value
            has a law of its own.
    """

    site: Site = eqx.field(static=True)
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    laws: tuple[Law, ...]
    bounds: Float[Array, "2 size"]
    step: Scalar | None

    def log_density(self, values: Float[Array, " size"]) -> Scalar:
        total = jnp.zeros(())
        for group, law in zip(self.groups, self.laws, strict=True):
            total += distribution(law).log_prob(values[np.array(group)]).sum()
        if self.step is not None:
            lower, upper = (jnp.clip(self.bounds[:, 1:], -_FAR, _FAR) - values[:-1]) / self.step
            total += norm.logpdf(jnp.diff(values), scale=self.step).sum()
            total -= jnp.log(ndtr(upper) - ndtr(lower)).sum()
        return total

    def draw(self, key: PRNGKeyArray) -> Float[Array, " size"]:
        last, *keys = jax.random.split(key, 1 + len(self.laws))
        values = jnp.zeros(self.bounds.shape[1])
        for own, group, law in zip(keys, map(np.array, self.groups), self.laws, strict=True):
            values = values.at[group].set(_within(own, distribution(law), self.bounds[:, group]))
        if (step := self.step) is None:
            return values

        def walk(value: Scalar, given: tuple[PRNGKeyArray, Array]) -> tuple[Scalar, Scalar]:
            lower, upper = (given[1] - value) / step
            value += step * jax.random.truncated_normal(given[0], lower, upper)
            return value, value

        later = jax.random.split(last, len(values) - 1), self.bounds[:, 1:].T
        return values.at[1:].set(jax.lax.scan(walk, values[0], later)[1])

    def descriptions(self) -> list[str]:
        """Each element's law in a few words."""
        texts = {
            index: _describe(law, place)
            for group, law in zip(self.groups, self.laws, strict=True)
            for place, index in enumerate(group)
        }
        step = "" if self.step is None else f"random walk, step {float(self.step):.4g}"
        return [texts.get(index, step) for index in range(self.bounds.shape[1])]


def choose_prior(site: Site, space: Box, given: Priors, step: float | None) -> Prior:
    """An element's law is that given for its label, or for its name, or else the default."""
    labels, bounds = space.labels[site.span], space.bounds[:, site.span].copy()
    own = range(len(labels) if step is None else 1)
    for label in given.keys() & labels[len(own) :]:
        raise InputError(f"{site.name} is a random walk, so {label} can have no prior of its own.")
    named = [i for i in own if site.shape and labels[i] in given]
    laws: dict[tuple[int, ...], tuple[str, Law]] = {
        (i,): (labels[i], given[labels[i]]) for i in named
    }
    rest = tuple(i for i in own if i not in named)
    if site.name in given and rest:
        laws[rest] = site.name, given[site.name]
    else:
        for shape in _DEFAULTS:
            places = [i for i in rest if _shape(space, site.offset + i) == shape]
            if places:
                typical = space.typical[:, site.span][:, places]
                laws[tuple(places)] = site.name, _DEFAULTS[shape](*typical)
    for group, (name, law) in laws.items():
        bounds[:, group] = _narrowed(bounds[:, group], name, law)
    chosen = tuple(law for _, law in laws.values())
    stride = None if step is None else as_floats(step)
    return Prior(site, tuple(laws), chosen, as_floats(bounds), stride)


def check_names(given: Priors, sites: list[Site], labels: list[str]) -> None:
    names = dict.fromkeys([site.name for site in sites] + labels)
    for name in given.keys() - names.keys():
        raise unknown("parameter with a prior", name, names)


def _describe(law: Law, element: int) -> str:
    """The law of one element of its group, such as `Normal(0.01, 0.02)`."""
    if not isinstance(law, Family):
        return type(law).__name__
    numbers = [np.ravel(x)[element % np.size(x)] for x in law.arguments]
    if law.kind is dist.LogNormal:
        return f"LogNormal(median {np.exp(numbers[0]):.4g}, sigma {numbers[1]:.4g})"
    return f"{law.kind.__name__}({', '.join(f'{x:.4g}' for x in numbers)})"


_DEFAULTS = {
    "bounded": lambda lower, upper: Family(dist.Uniform, lower, upper),
    "signed": lambda lower, upper: Family(dist.Normal, (lower + upper) / 2, upper - lower),
    # A flat prior on a small rate would favour the large values, of which there are more.
    "positive": lambda lower, upper: log_normal(np.sqrt(lower * upper), np.log(upper / lower) / 2),
    "small": lambda _, upper: log_normal(upper / 10, 2.0),
    "unlimited": lambda _, upper: log_normal(upper / 2, 2.0),
}


def _shape(space: Box, index: int) -> str:
    (least, most), (lower, upper) = space.bounds[:, index], space.typical[:, index]
    if (least, most) == (lower, upper):
        return "bounded"
    if least < 0:
        return "signed"
    return "positive" if lower > 0 else "small" if most < np.inf else "unlimited"


def _narrowed(bounds: Float[np.ndarray, "2 size"], name: str, law: Law) -> np.ndarray:
    """The part of the bounds on which the law has a density."""
    if not isinstance(law, Law):
        raise InputError(f"The prior of {name} must be a NumPyro distribution, not {law!r}.")
    made, size = distribution(law), bounds.shape[1]
    if made.shape() not in ((), (1,), (size,)) or made.event_shape not in ((), (size,)):
        raise InputError(f"The prior of {name} has shape {made.shape()}, for {size} value(s).")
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


def _within(key: PRNGKeyArray, law: dist.Distribution, bounds: Array) -> Float[Array, " size"]:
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
