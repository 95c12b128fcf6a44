"""A posterior's named variables, each with its prior and its place in a draw.

A *draw* is the whole vector, followed by the pools' standard deviations. A value has the axis
`place` unless it is shared, and a pooled `x` adds `x mean` and `x between places`.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from epijax.inference.parameters.pooling import MEAN
from epijax.inference.parameters.priors import Prior, merged
from epijax.inference.parameters.sites import Site
from epijax.inference.parameters.space import Space
from epijax.model.axes import Axis
from epijax.model.box import Transform
from epijax.model.places import PLACE
from epijax.model.types import Scalar, stacked

Rows = Float[Array, "row size"]

_MOST_TRIES = 100


class _PriorRows(eqx.Module):
    """A prior for each row. `frames` say where in a draw the vector is that it reads."""

    groups: list[tuple[Any, Prior]]
    frames: Int[np.ndarray, "row n"]

    def sample(self, key: PRNGKeyArray, draw: Array) -> Rows:
        keys = jax.random.split(key, len(self.frames)) if len(self.frames) > 1 else key[None]
        values = jnp.zeros((len(self.frames), self.groups[0][1].bounds.shape[-1]))
        for rows, priors in self.groups:
            each = jax.vmap(lambda prior, key, vector: prior.draw(key, prior.parts(vector)[1]))
            values = values.at[rows].set(each(priors, keys[rows], draw[self.frames[rows]]))
        return values

    def log_density(self, values: Rows, draw: Array) -> Scalar:
        each = jax.vmap(lambda prior, own, vector: prior.log_density(own, prior.parts(vector)[1]))
        parts = [
            each(priors, values[rows], draw[self.frames[rows]]) for rows, priors in self.groups
        ]
        return jnp.concatenate(parts).sum()


class _PooledRows(eqx.Module):
    """Normal differences from a mean. `mean` and each difference's `sds` are places in a draw."""

    scale: Transform
    contrasts: Float[np.ndarray, "size size"]
    mean: Int[np.ndarray, " size"]
    sds: Int[np.ndarray, " size"]
    places: int = eqx.field(static=True)

    def sample(self, key: PRNGKeyArray, draw: Array) -> Rows:
        differences = draw[self.sds] * jax.random.normal(key, (self.places, len(self.sds)))
        moves = jnp.linalg.solve(self.contrasts, differences.T).T
        return self.scale.values(self.scale.points(draw[self.mean]) + moves)

    def log_density(self, values: Rows, draw: Array) -> Scalar:
        points, slopes = jax.jvp(self.scale.points, (values,), (jnp.ones_like(values),))
        differences = (points - self.scale.points(draw[self.mean])) @ self.contrasts.T
        return norm.logpdf(differences, 0, draw[self.sds]).sum() + jnp.log(slopes).sum()


class Variable(eqx.Module):
    """A named part of a draw, with a row for each place that has its own.

    Attributes:
        texts: Each element's prior in a few words.
        rank: A variable's prior depends only on those of a lower rank.
    """

    site: Site = eqx.field(static=True)
    index: Int[np.ndarray, "row size"]
    bounds: Float[np.ndarray, "2 row size"]
    law: _PriorRows | _PooledRows
    texts: tuple[str, ...] = eqx.field(static=True)
    rank: int = eqx.field(static=True)

    @property
    def plain_prior(self) -> Prior | None:
        """That of its only row, if it is plain."""
        if isinstance(law := self.law, _PriorRows) and len(law.frames) == 1:
            prior = jax.tree.map(lambda x: x[0], law.groups[0][1])
            return prior if prior.is_plain else None
        return None

    def read(self, draws: Any) -> Any:
        """Its values in their own shape, from draws along the last axis."""
        return draws[..., self.index].reshape(draws.shape[:-1] + self.site.shape)


def variables_of(space: Space) -> list[Variable]:
    """Of a space in which every value has a prior."""
    size, bounds, found = len(space.labels), np.hstack([space.support, np.exp(space.sd_bounds)]), []
    by_place = (Axis(PLACE, tuple(space.names)),) if space.names else ()

    def add(site: Site, priors: Sequence[Prior], frames: np.ndarray, rank: int) -> None:
        index = frames[:, priors[0].site.span]
        texts = tuple(x for each in priors for x in each.descriptions())
        reverts = bool(priors[0].steps and priors[0].steps.level)
        law = _PriorRows(stacked(priors), frames)
        found.append(Variable(site, index, bounds[:, index], law, texts, rank + reverts))

    for number, (name, site) in enumerate(space.sites.items()):
        own = site._replace(dims=(*by_place, *site.dims))
        if name in space.pooled:
            rows, index = space.contrasts[:, site.span].any(axis=1), space.entries[:, site.span]
            scale = Transform(space.natural_scale.ends[:, site.span])
            where = space.means[site.span], size + space.members[rows].argmax(axis=1)
            law = _PooledRows(scale, space.contrasts[rows, site.span], *where, len(index))
            found.append(Variable(own, index, bounds[:, index], law, ("pooled",) * index.size, 2))
        elif name not in space.shared:
            add(own, [each[number] for each in space.priors], space.entries, 2)
        if prior := space.common_priors.get(name):
            common = site._replace(name=name + MEAN if name in space.pooled else name)
            add(common, [prior], space.means[None], 0)
    for prior in space.sd_priors:
        add(prior.site, [prior], size + np.arange(len(space.pools))[None], 0)
    return found


def in_order(variables: Sequence[Variable]) -> list[Variable]:
    """Each after those on which its prior depends."""
    return sorted(variables, key=lambda variable: variable.rank)


def from_prior(key: PRNGKeyArray, variables: Sequence[Variable]) -> Array:
    """A draw from the priors alone.

    One in which a pool or a walk leaves its bounds is made again. Only if that keeps happening is
    it cut off at them.
    """
    plain = {at: prior for at, x in enumerate(variables) if (prior := x.plain_prior)}
    others = in_order([x for at, x in enumerate(variables) if at not in plain])

    def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draw, _, tries = search
        first, *keys = jax.random.split(jax.random.fold_in(key, tries), 1 + len(others))
        if plain:
            entries = jnp.concatenate([variables[at].index[0] for at in plain])
            draw = draw.at[entries].set(merged([*plain.values()]).draw(first))
        is_outside = jnp.array(False)
        for own, variable in zip(keys, others, strict=True):
            values, (lower, upper) = variable.law.sample(own, draw), variable.bounds
            is_outside |= ((values < lower) | (values > upper)).any()
            draw = draw.at[variable.index].set(jnp.clip(values, lower, upper))
        return draw, is_outside, tries + 1

    first = jnp.zeros(sum(each.index.size for each in variables)), jnp.array(True), jnp.array(0)
    return jax.lax.while_loop(lambda x: x[1] & (x[2] < _MOST_TRIES), attempt, first)[0]
