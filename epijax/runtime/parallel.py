"""Many independent computations: over this machine's devices, and as tasks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from epijax.runtime.cluster import map_tasks
from epijax.runtime.progress import track

T = TypeVar("T")
R = TypeVar("R")

# Use the widest vector registers there are, and look harder for copies that a loop can do without.
_VECTOR_LOOPS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


def map_devices(
    function: Callable[..., Any], batch: PyTree, *shared: PyTree, block: int = 1
) -> PyTree:
    """`function(item, *shared)` for each item along the batch's first axis, on every device.

    Each device works through its share `block` items at a time, vectorised. Blocks of one suit
    iterations of unequal length. `function` must be hashable and `shared` pytrees of arrays, so
    that one compiled program serves every call. The results are NumPy arrays.
    """
    size = len(jax.tree.leaves(batch)[0])
    devices = tuple(jax.local_devices()[: -(-size // block)])
    padding = -size % (block * len(devices))
    padded = jax.tree.map(lambda x: np.asarray(x)[np.arange(size + padding) % size], batch)
    results = device_program(function, devices, block)(padded, shared)
    return jax.tree.map(lambda x: np.asarray(x)[:size], results)


@functools.lru_cache(maxsize=256)
def device_program(function: Callable[..., Any], devices: tuple[Any, ...], block: int) -> Any:
    """The compiled form of `map_devices`, taking the padded batch and the tuple `shared`."""

    def one_device(items: PyTree, shared: tuple[PyTree, ...]) -> PyTree:
        size = block if block > 1 else None
        return jax.lax.map(lambda item: function(item, *shared), items, batch_size=size)

    return jax.jit(_on_each(devices, one_device))


def map_rows(
    function: Callable[..., Any], rows: np.ndarray, shared: PyTree, *, block: int, room: int
) -> np.ndarray:
    """As `map_devices`, for a function from one vector to another and any number of rows.

    One program serves them all. It has `room` for that many rows, and stops at the last real one.
    """
    if len(rows) > room:
        pieces = np.split(rows, range(room, len(rows), room))
        return np.vstack([map_rows(function, x, shared, block=block, room=room) for x in pieces])
    devices = tuple(jax.local_devices()[: -(-room // block)])
    used, blocks = (-(-size // (block * len(devices))) for size in (len(rows), room))
    shape = (len(devices), blocks * block, rows.shape[1])
    if len(rows) == shape[0] * shape[1]:
        table = rows.reshape(shape)
    else:
        table = np.zeros(shape)
        table[:, : used * block] = np.resize(rows, (shape[0], used * block, shape[2]))
    # NumPy arrays reach several devices sooner than arrays that are on one of them.
    given = used, jax.tree.map(np.asarray, shared)
    results = np.asarray(rows_program(function, devices, block)(table, given))
    return results[:, : used * block].reshape(-1, results.shape[-1])[: len(rows)].copy()


@functools.lru_cache(maxsize=64)
def rows_program(function: Callable[..., Any], devices: tuple[Any, ...], block: int) -> Any:
    """The compiled form of `map_rows`. It takes rows by device, and (blocks used, shared)."""

    @jax.jit
    def one_block(rows: Array, shared: PyTree) -> Array:
        if block == 1:  # unlike a batch of one, this keeps a `cond` from running both branches
            return function(rows[0], shared)[None]
        return jax.vmap(function, in_axes=(0, None))(rows, shared)

    def one_device(table: Array, given: tuple[Array, PyTree]) -> Array:
        (used, shared), blocks = given, table.reshape(-1, block, table.shape[-1])
        like = jax.eval_shape(one_block, blocks[0], shared)
        results = jax.lax.fori_loop(
            0,
            used,
            lambda index, results: results.at[index].set(one_block(blocks[index], shared)),
            jnp.zeros((len(blocks), *like.shape), like.dtype),
        )
        return results.reshape(1, -1, like.shape[-1])

    return jax.jit(_on_each(devices, one_device), compiler_options=_VECTOR_LOOPS)


def _on_each(devices: tuple[Any, ...], function: Callable[[PyTree, PyTree], PyTree]) -> Any:
    """The first argument is split among the devices, and each gets the whole of the second."""
    split, whole = PartitionSpec("device"), PartitionSpec()
    mesh = Mesh(np.array(devices), ("device",))
    return jax.shard_map(
        function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )


def run_tasks(function: Callable[[T], R], tasks: Sequence[T], what: str) -> Iterator[R]:
    """`function(task)` for each task, in order, with progress. Both must be picklable.

    Inside `cluster` the tasks run on its workers.
    """
    return track(map_tasks(function, tasks), what, len(tasks))
