"""Pointwise arithmetic in cache-sized blocks on several threads, with sums in float64.

A chain of NumPy calls on a whole frame goes to main memory once a call. The same chain on one block at a
time stays in the cache, and NumPy releases the GIL, so the blocks also run side by side.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from deconv import forks
from deconv.arrays import Array, Shape

BLOCK = 1 << 18
"""Elements in a block."""
_RUN = 1 << 17
"""Elements that `dot` adds in their own precision before the sum goes on in float64."""
_LINE = 64

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")
_scratch = threading.local()


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from starting threads of its own, which would compete with the workers."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def dot(a: Array, b: Array) -> float:
    """The inner product of two real arrays."""
    a, b = a.reshape(-1), b.reshape(-1)
    # np.dot releases the GIL; np.vecdot and np.matmul do not when they have few results.
    return sum(float(np.dot(a[i : i + _RUN], b[i : i + _RUN])) for i in range(0, a.size, _RUN))


def add_up(a: Array) -> float:
    """The sum of a real array, with the care and the speed of `dot`."""
    a, ones = a.reshape(-1), _ones(a.dtype)
    return sum(float(np.dot(a[i : i + _RUN], ones[: a.size - i])) for i in range(0, a.size, _RUN))


@cache
def _ones(dtype: np.dtype[np.generic]) -> Array:
    return np.ones(_RUN, dtype)


def norm(a: Array) -> float:
    """The 2-norm of a real array."""
    return math.sqrt(dot(a, a))


def lined_up(shape: Shape, dtype: np.dtype[Any]) -> Array:
    """Zeros that begin on a line of the cache. NumPy's own do not, so that every wide load straddles two."""
    room = np.zeros(math.prod(shape) * dtype.itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _LINE)


def scratch(count: int, like: Array) -> list[Array]:
    """`count` work arrays of this thread, shaped like a block. They are valid until the next call."""
    stride = -(-like.nbytes // _LINE) * _LINE
    store = getattr(_scratch, "store", None)
    if store is None or store.size < count * stride:
        store = _scratch.store = lined_up((count * stride,), np.dtype(np.uint8))
    return [np.ndarray(like.shape, like.dtype, store, i * stride) for i in range(count)]


@cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(threads, thread_name_prefix="deconv")


class Workers:
    """Shares out blocks. Results do not depend on the number of threads."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_cores()
        self.is_single = False
        """It has one thread whatever the machine, so its work need not be cut up to be shared."""

    @classmethod
    def single(cls) -> "Workers":
        """Those of one task among several."""
        workers = cls(1)
        workers.is_single = True
        return workers

    def map(self, task: Callable[[slice], T], size: int, block: int = BLOCK) -> list[T]:
        """Run `task` on slices that cover range(size), and give the results in order."""
        count = max(1, round(size / block))
        if count == 1:
            return [task(slice(0, size))]
        parts = [slice(size * i // count, size * (i + 1) // count) for i in range(count)]
        shares = min(self.threads, count // 2)
        if shares <= 1:
            return [task(part) for part in parts]

        def share(index: int) -> list[T]:
            return [task(part) for part in parts[count * index // shares : count * (index + 1) // shares]]

        pool = _pool(self.threads - 1, os.getpid())
        others = [pool.submit(share, index) for index in range(1, shares)]
        return share(0) + [result for other in others for result in other.result()]

    def sum(self, task: Callable[[slice], Sequence[float] | Array], size: int, block: int = BLOCK) -> Array:
        """Add up the numbers that `task` gives for each slice."""
        parts = self.map(task, size, block)
        return np.asarray(parts[0] if len(parts) == 1 else np.array(parts, np.float64).sum(0), np.float64)

    def each(
        self,
        task: Callable[[U, "Workers", Callable[[V], None]], T],
        items: Sequence[U],
        hear: Callable[[V], None],
        apart: bool = False,
    ) -> Iterator[T]:
        """The results of long tasks, in order. A lone task has all the workers, and each of several has one.

        What the tasks report reaches `hear` on this thread, which may raise to stop them all. Tasks that
        change nothing outside their results may run `apart`, in forks, where this process allows that.
        """
        single = Workers.single()
        if len(items) <= 1 or self.threads == 1:
            yield from (task(item, self if len(items) == 1 else single, hear) for item in items)
            return
        if apart and (
            results := forks.each(
                lambda k, report: task(items[k], single, report), len(items), self.threads, hear
            )
        ):
            yield from results
            return
        news: deque[V] = deque(maxlen=1)
        stopped = threading.Event()

        def report(value: V) -> None:
            if stopped.is_set():
                raise CancelledError
            news.append(value)

        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="deconv")
        futures = deque(pool.submit(task, item, single, report) for item in items)
        try:
            while futures:
                done = wait([futures[0]], 0.1).done
                if news:
                    hear(news.pop())
                if done:
                    yield futures.popleft().result()
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)
