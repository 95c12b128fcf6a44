"""Many independent computations: over this machine's devices, and as tasks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from epijax.core.progress import track

T = TypeVar("T")
R = TypeVar("R")


def spread(function: Callable[..., Any], batch: PyTree, *shared: PyTree, block: int = 1) -> PyTree:
    """`function(item, *shared)` for each item along the batch's first axis, on every device.

    Each device works through its share `block` items at a time, vectorised. Blocks of one suit
    iterations of unequal length. `function` must be hashable and `shared` pytrees of arrays, so
    that one compiled program serves every call. The results are NumPy arrays.
    """
    size = len(jax.tree.leaves(batch)[0])
    devices = tuple(jax.local_devices()[: -(-size // block)])
    padding = -size % (block * len(devices))
    padded = jax.tree.map(lambda x: np.asarray(x)[np.arange(size + padding) % size], batch)
    results = spread_program(function, devices, block)(padded, shared)
    return jax.tree.map(lambda x: np.asarray(x)[:size], results)


@functools.lru_cache(maxsize=256)
def spread_program(function: Callable[..., Any], devices: tuple[Any, ...], block: int) -> Any:
    """The compiled form of `spread`, taking the padded batch and the tuple `shared`."""

    def one_device(items: PyTree, shared: tuple[PyTree, ...]) -> PyTree:
        size = block if block > 1 else None
        return jax.lax.map(lambda item: function(item, *shared), items, batch_size=size)

    split, whole = PartitionSpec("device"), PartitionSpec()
    mesh = Mesh(np.array(devices), ("device",))
    return jax.jit(
        jax.shard_map(
            one_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
    )


def run_tasks(function: Callable[[T], R], tasks: Sequence[T], what: str) -> Iterator[R]:
    """`function(task)` for each task, in order, with progress. Both must be picklable."""
    for task in track(tasks, what, len(tasks)):
        yield function(task)
