"""Where work runs: on this machine's threads, or on the workers of a Dask scheduler."""

import pickle
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

from hivjax.errors import InputError, SolveError
from hivjax.lazy import IMPORT_LOCK

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 10


@dataclass(frozen=True)
class _Pool:
    submit: Callable[[Any], Any]
    wait_for_one: Callable[[list[Any]], Any]
    room: Callable[[], int]  # how many items may be under way


def run_each(
    function: Callable[[T], R],
    items: Iterable[T],
    *,
    scheduler: str | None = None,
    threads: int = 1,
    ordered: bool = False,
) -> Generator[tuple[T, R], None, None]:
    """Yields `(item, function(item))` as each finishes, or in the items' order if `ordered`.

    With a `scheduler` address, the function and the items are pickled and sent to its workers,
    and the items of a worker that is lost are run again. Without one, they run on `threads` local
    threads. Items are drawn only as they are needed, so memory stays bounded.
    """
    if scheduler is None and threads == 1:
        yield from ((item, function(item)) for item in items)
        return
    waiting = iter(items)
    with _threads(function, threads) if scheduler is None else _dask(function, scheduler) as pool:
        running: dict[Any, T] = {}
        while True:
            for item in islice(waiting, max(0, pool.room() - len(running))):
                running[pool.submit(item)] = item
            if not running:
                return
            future = next(iter(running if ordered else pool.wait_for_one(list(running)).done))
            yield running.pop(future), future.result()


def connect(scheduler: str) -> Any:
    """A `distributed.Client`, or an `InputError` that says what is wrong."""
    try:
        with IMPORT_LOCK:
            from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install it: pip install 'hivjax[cluster]'"
        ) from None
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}.") from None


@contextmanager
def _threads(function: Callable[..., Any], threads: int) -> Iterator[_Pool]:
    pool = futures.ThreadPoolExecutor(threads)
    try:
        yield _Pool(
            lambda item: pool.submit(function, item),
            lambda running: futures.wait(running, return_when=futures.FIRST_COMPLETED),
            lambda: 2 * threads,
        )
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _dask(function: Callable[..., Any], scheduler: str) -> Iterator[_Pool]:
    with connect(scheduler) as client:
        with IMPORT_LOCK:
            import cloudpickle
            import distributed

        if not client.nthreads():
            warnings.warn(f"{scheduler} has no workers yet: waiting for one.", stacklevel=1)
        pickled = cloudpickle.dumps(function)

        def wait_for_one(running: list[Any]) -> Any:
            with client.as_current():
                return distributed.wait(running, return_when="FIRST_COMPLETED")

        try:
            yield _Pool(
                lambda item: client.submit(_call, pickled, cloudpickle.dumps(item), pure=False),
                wait_for_one,
                lambda: 2 * sum(client.nthreads().values()) + 2,
            )
        except distributed.KilledWorker:
            raise SolveError(
                "One piece of work ended every worker that tried it. Give the workers more memory."
            ) from None
        except (futures.CancelledError, distributed.comm.CommClosedError):
            raise SolveError(f"The connection to the scheduler at {scheduler} was lost.") from None


def _call(function: bytes, item: bytes) -> Any:
    return _unpickled(function)(pickle.loads(item))


@lru_cache(maxsize=4)  # the same objects for every item, so that a worker compiles only once
def _unpickled(function: bytes) -> Any:
    return pickle.loads(function)
