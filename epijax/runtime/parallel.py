"""Many independent computations: over this machine's devices, and as tasks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree, UInt32

from epijax.runtime.cluster import current_cluster
from epijax.runtime.jaxprs import in_float32
from epijax.runtime.programs import Program
from epijax.runtime.progress import track
from epijax.runtime.setup import cores

T = TypeVar("T")
R = TypeVar("R")

# Use the widest vector registers there are, and look harder for copies that a loop can do without.
_VECTOR_LOOPS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
_ACCELERATOR_BLOCK = 256  # starts, chains, draws or places, each with a whole run in memory


def map_devices(
    function: Callable[..., Any],
    batch: PyTree,
    *shared: PyTree,
    block: int | None = None,
    room: int | None = None,
    hot: bool = True,
    float32: bool = False,
) -> PyTree:
    """`function(item, *shared)` for each item along the batch's first axis, on every device.

    `function` must be hashable and `shared` pytrees of arrays, so that one compiled program serves
    every call. The results are NumPy arrays.

    Args:
        block: How many items a device takes in step. By default, what suits the device.
        room: The items that the program has room for. It then serves batches of any size.
        hot: As for a `Program`.
        float32: Compute in that. The items and the results stay float64.
    """
    size = len(jax.tree.leaves(batch)[0])
    room = room or size
    block = block or _usual_block(room)
    if size > room:
        piece = functools.partial(map_devices, block=block, room=room, hot=hot, float32=float32)
        pieces = [piece(function, _rows(batch, at, room), *shared) for at in range(0, size, room)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
    devices = tuple(jax.local_devices()[: -(-room // block)])
    used, blocks = (-(-count // (block * len(devices))) for count in (size, room))

    def dealt(items: np.ndarray) -> np.ndarray:
        shape = (len(devices), blocks * block, *items.shape[1:])
        if size == len(devices) * blocks * block:
            return items.reshape(shape)
        table = np.zeros(shape, items.dtype)
        table[:, : used * block] = np.resize(items, (len(devices), used * block, *shape[2:]))
        return table

    def gathered(table: np.ndarray) -> np.ndarray:
        flat = (len(devices) * used * block, *table.shape[2:])
        return table[:, : used * block].reshape(flat)[:size].copy()

    # NumPy arrays reach several devices sooner than arrays that are on one of them.
    batch, shared = jax.tree.map(np.asarray, (batch, shared))
    results = device_program(function, devices, block, hot, float32)(
        jax.tree.map(dealt, batch), used, shared
    )
    return jax.tree.map(lambda table: gathered(np.asarray(table)), results)


@functools.lru_cache(maxsize=256)
def device_program(
    function: Callable[..., Any],
    devices: tuple[Any, ...],
    block: int,
    hot: bool,
    float32: bool = False,
) -> Program:
    """`map_devices` compiled. It takes the items by device, the blocks used, and `shared`."""

    def in_step(items: PyTree, shared: PyTree) -> PyTree:
        if block > 1:
            return jax.vmap(lambda item: function(item, *shared))(items)
        # Unlike a batch of one, this keeps a `cond` from running both branches.
        item = jax.tree.map(lambda x: x[0], items)
        return jax.tree.map(lambda x: x[None], function(item, *shared))

    one_block = jax.jit(in_float32(in_step) if float32 else in_step)

    def one_device(table: PyTree, used: Array, shared: PyTree) -> PyTree:
        count = jax.tree.leaves(table)[0].shape[1] // block
        blocks = jax.tree.map(lambda x: x.reshape(count, block, *x.shape[2:]), table)

        def compute(index: Array | int) -> PyTree:
            return one_block(jax.tree.map(lambda x: x[index], blocks), shared)

        def store(index: Array, results: PyTree) -> PyTree:
            return jax.tree.map(lambda all_, new: all_.at[index].set(new), results, compute(index))

        like = jax.eval_shape(compute, 0)
        empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)
        results = jax.lax.fori_loop(0, used, store, empty)
        return jax.tree.map(lambda x: x.reshape(1, count * block, *x.shape[2:]), results)

    spread = one_device
    if len(devices) > 1:  # without a mesh, traces that were made elsewhere serve here too
        split, whole = PartitionSpec("device"), PartitionSpec()
        mesh = Mesh(np.array(devices), ("device",))
        spread = jax.shard_map(
            one_device, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
        )
    options = _VECTOR_LOOPS if block > 1 else None
    identity = function, len(devices), block, hot, float32
    return Program(spread, hot=hot, options=options, identity=identity)


def random_keys(rng: np.random.Generator, count: int) -> UInt32[np.ndarray, "count 2"]:
    """A batch of JAX's keys, made without starting a program."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def run_tasks(
    function: Callable[[T], R], tasks: Sequence[T], what: str, *, threads: bool = False
) -> Iterator[R]:
    """`function(task)` for each task, in order, with progress. Both must be picklable.

    Inside `cluster` the tasks run on its workers. Otherwise they take turns at all the devices,
    or with `threads` each takes a core, which suits tasks that use one device.
    """
    if workers := current_cluster():
        return track(workers.map(function, tasks), what, len(tasks))
    return track((in_threads if threads else map)(function, tasks), what, len(tasks))


def in_threads(function: Callable[[T], R], tasks: Sequence[T]) -> Iterator[R]:
    """Always on this machine, and with no progress."""
    with ThreadPoolExecutor(cores()) as pool:
        yield from pool.map(function, tasks)


def _usual_block(items: int) -> int:
    """In step, each item waits for the one that iterates longest. Only accelerators gain."""
    if jax.default_backend() == "cpu":
        return 1
    return min(-(-items // jax.local_device_count()), _ACCELERATOR_BLOCK)


def _rows(batch: PyTree, start: int, count: int) -> PyTree:
    return jax.tree.map(lambda x: x[start : start + count], batch)
