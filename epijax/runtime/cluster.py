"""Sending tasks to a Dask cluster. Dask is imported only when one is used."""

import collections
import contextlib
import functools
import importlib.metadata
import itertools
import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax

from epijax.runtime.errors import ComputationError, InputError

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
R = TypeVar("R")

_AHEAD = 4  # tasks in flight for each worker thread
_WORKER_OPTIONS = "--nworkers 1 --nthreads 1 --memory-limit 0.9"
_POLL = 1.0  # seconds between looks at the number of workers

_LOG = logging.getLogger("epijax")
_current: ContextVar["_Cluster | None"] = ContextVar("cluster", default=None)


@contextlib.contextmanager
def cluster(scheduler: "str | Client", *, patience: float = 120) -> Iterator[None]:
    """Inside this block, the verbs' larger pieces of work run on Dask workers.

    The results are those that this machine would give. Workers need the same version of epijax,
    but not the file or notebook that defines your own model. One whose copy of a model has other
    equations is refused.

    Args:
        scheduler: Its address, such as `tcp://10.0.0.1:8786`, or a Dask `Client`, which is left
            open.
        patience: How many seconds to wait while the cluster has no worker that can work. Jobs
            that the client's own cluster still has in a queue are waited for.
    """
    with contextlib.ExitStack() as stack:
        client = (
            stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
        )
        if not hasattr(client, "nthreads"):
            raise InputError(f"cluster takes an address or a Dask Client, not {scheduler!r}.")
        stack.callback(_current.reset, _current.set(_Cluster(client, patience)))
        yield


def current_cluster() -> "_Cluster | None":
    return _current.get()


def _connect(address: str) -> "contextlib.closing[Client]":
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs the extra epijax[cluster]. In a clone, run `pip install '.[cluster]'`."
        ) from None
    remedy = "Give the address that `dask scheduler` prints, like tcp://10.0.0.1:8786."
    if not address.rpartition(":")[2].isdigit():
        raise InputError(f"The scheduler's address '{address}' has no port. {remedy}")
    try:
        return contextlib.closing(Client(address, timeout=5, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). {remedy}") from None


class _Job(NamedTuple):
    """What all the tasks of one call share."""

    function: bytes
    version: str
    float64: bool


class _Packer:
    """Pickles the parts of one job, and keeps one model of each class with its fingerprint."""

    def __init__(self) -> None:
        self._checks: dict[type, bytes] = {}

    def pickled(self, value: Any) -> bytes:
        from epijax.runtime.pickling import dumps

        models: list[Any] = []
        pickled = dumps(value, models)
        for model in models:
            if type(model) not in self._checks:
                self._checks[type(model)] = dumps((model, model.fingerprint(), uuid.uuid4()))
        return pickled

    def task(self, value: Any) -> bytes:
        return pickle.dumps((self.pickled(value), [*self._checks.values()]))


@functools.lru_cache(maxsize=8)
def _check_equations(check: bytes) -> None:
    """Once for each job. What is not sent as code is the worker's own copy."""
    model, fingerprint, _ = pickle.loads(check)
    if model.fingerprint() != fingerprint:
        raise InputError(
            f"A worker has other equations for {type(model).__name__} than this machine. Install "
            "the same versions of the model's packages and of JAX on all, and restart the workers."
        )


class _Cluster(NamedTuple):
    client: "Client"
    patience: float

    def map(self, function: Callable[[T], R], tasks: Iterable[T]) -> Iterator[R]:
        """Results in order, from a bounded number of tasks in flight.

        Each task holds all that it needs, so that Dask can repeat it if its worker dies.
        """
        module, pack = __name__, _Packer()

        def on_worker(job: bytes, task: bytes) -> bytes:
            # Being local, this travels as code, so that the scheduler needs no epijax.
            return importlib.import_module(module).work(job, task)

        version = importlib.metadata.version("epijax")
        float64 = jax.config.values["jax_enable_x64"]
        job = pickle.dumps(_Job(pack.pickled(function), version, float64))
        submitted = (self.client.submit(on_worker, job, pack.task(x), pure=False) for x in tasks)
        flying: collections.deque[Future] = collections.deque()
        try:
            with _explained():
                while True:
                    room = _AHEAD * max(self._threads(), 1) - len(flying)
                    flying.extend(itertools.islice(submitted, max(room, 0)))
                    if not flying:
                        return
                    yield pickle.loads(self._await(flying[0]))
                    flying.popleft().release()
        finally:
            for future in flying:
                future.release()

    def _await(self, future: "Future") -> bytes:
        last_worker = time.monotonic()
        while not future.done():
            with contextlib.suppress(TimeoutError):
                future.exception(timeout=_POLL)
            is_overdue = time.monotonic() - last_worker > self.patience
            if future.done() or self._threads():
                last_worker = time.monotonic()
            elif is_overdue and self._has_queued_jobs():
                last_worker = time.monotonic()
                _LOG.warning("Waiting for queued jobs. If the queue is empty, see their logs.")
            elif is_overdue:
                raise ComputationError(
                    f"The cluster has had no worker for {self.patience:g} s, or only workers that "
                    "have paused for want of memory. Start one with `dask worker "
                    f"{self.client.scheduler.address} {_WORKER_OPTIONS}`, and run this again."
                )
        return future.result()

    def _has_queued_jobs(self) -> bool:
        """Whether a manager such as dask-jobqueue has asked for workers that have not come yet."""
        manager: Any = self.client.cluster
        return hasattr(manager, "requested") and len(manager.requested) > len(manager.observed)

    def _threads(self) -> int:
        """Those that can work. A worker that has paused for want of memory may never go on."""
        try:
            return self.client.run_on_scheduler(
                lambda dask_scheduler: sum(worker.nthreads for worker in dask_scheduler.running)
            )
        except (OSError, AttributeError):  # a client that is reconnecting has no scheduler
            raise CancelledError("its scheduler does not answer") from None


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker:
        raise ComputationError(
            "One task has brought down several workers. They may be short of memory: see their "
            "logs, and raise --memory-limit."
        ) from None
    except (CancelledError, CommClosedError) as error:
        raise ComputationError(f"The cluster was lost ({error}). Run this again.") from None
    except ModuleNotFoundError as error:
        raise InputError(f"A worker cannot import '{error.name}'. Install it there.") from None


def work(job: bytes, task: bytes) -> bytes:
    """One task on a worker. Importing epijax has set JAX up, and nested tasks stay here."""
    from epijax.runtime.pickling import dumps

    function, version, float64 = pickle.loads(job)
    if version != (own := importlib.metadata.version("epijax")):
        raise InputError(f"A worker has epijax {own}, not {version}. Install the same on all.")
    token = _current.set(None)
    try:
        with jax.enable_x64(float64):
            pickled, checks = pickle.loads(task)
            for check in checks:
                _check_equations(check)
            return dumps(_load(function)(pickle.loads(pickled)))
    finally:
        _current.reset(token)


# The same object for each task of a job, so that what it compiles is found again.
_load = functools.lru_cache(maxsize=8)(pickle.loads)
