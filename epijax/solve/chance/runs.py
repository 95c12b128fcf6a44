"""Many runs by chance: their keys, what a model must be for them, and their gathering."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32

from epijax.model.base import Model
from epijax.model.equilibrium import is_two_way
from epijax.model.flows.model import FlowModel, has_flows
from epijax.model.lookup import at_rest
from epijax.model.types import is_traced
from epijax.runtime.errors import InputError
from epijax.runtime.options import Seed
from epijax.runtime.parallel import map_devices, random_keys
from epijax.runtime.programs import program
from epijax.runtime.progress import track
from epijax.solve.equations import first_state

BLOCK = 32
"""The runs that a device takes in step. It is fixed, so that any machine gives the same ones."""

_PIECE = 2**26  # bytes of results from one call
_STREAM = 1  # of the seed, apart from that of an estimate's draws
_MOST_BLOCKS = 16  # in one call


def run_keys(runs: int, seed: int) -> UInt32[np.ndarray, "run 2"]:
    """A run's key depends on the seed and its number alone."""
    return random_keys(np.random.default_rng((Seed.checked(seed=seed).seed, _STREAM)), runs)


def check_by_chance(model: Model, runs: Any) -> None:
    name = type(model).__name__
    if isinstance(runs, bool) or not (isinstance(runs, int | np.integer) and runs >= 1):
        raise InputError(f"runs is {runs!r}, but must be a whole number from 1.")
    if not has_flows(model):
        raise InputError(
            f"{name} is written as equations, which do not say who moves where. To run it by "
            "chance, write it as an epijax.FlowModel."
        )
    if type(model).vector_field is not FlowModel.vector_field or is_two_way(model):
        raise InputError(
            f"{name} has equations beside its flows, or an economy that acts on them, so it cannot "
            "run by chance. Leave out runs."
        )
    if is_traced(model):
        raise InputError(
            "Runs by chance have no gradient, and compile themselves. Call them plainly."
        )
    people = np.concatenate([np.ravel(x) for x in jax.tree.leaves(_first_state(model))])
    if people.min() < 0 or (people.sum() < 1.5 and (people % 1).any()):
        raise InputError(
            f"A run by chance needs numbers of people, but {name}.initial gives "
            f"{'a negative one' if people.min() < 0 else 'shares'}. Check its population."
        )


def in_pieces(run: Callable[..., Any], keys: np.ndarray, *shared: Any) -> Iterator[Any]:
    """`run(key, *shared)` for each key, in batches of a size that memory does not notice."""
    size = _bytes(jax.eval_shape(run, keys[0], *shared))
    blocks = max(min(_PIECE // (size * BLOCK), _MOST_BLOCKS), jax.local_device_count())
    firsts = range(0, len(keys), room := blocks * BLOCK)
    pieces = (map_devices(run, keys[x : x + room], *shared, block=BLOCK, room=room) for x in firsts)
    return track(pieces, "Runs", len(firsts))


def gathered(run: Callable[..., Any], keys: np.ndarray, *shared: Any) -> Any:
    """The same end to end, which are held only once."""
    like, done = jax.eval_shape(run, keys[0], *shared), 0
    _check_room(_bytes(like) * len(keys))
    found = jax.tree.map(lambda x: np.empty((len(keys), *x.shape), x.dtype), like)
    for piece in in_pieces(run, keys, *shared):
        for whole, part in zip(*map(jax.tree.leaves, (found, piece)), strict=True):
            whole[done : done + len(part)] = part
        done += len(part)
    return found


def _bytes(shapes: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))


def _check_room(size: int) -> None:
    has_figure = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    if has_figure and size > 0.8 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise InputError(
            f"These runs would take {size / 1e9:,.0f} GB, more than this machine has. Name fewer "
            "`outputs` or `times`, or let epijax.project keep only their outcomes."
        )


@program()
def _first_state(model: Model) -> Any:
    return first_state(at_rest(model, model.first_day - 1))
