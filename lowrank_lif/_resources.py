"""The machine's memory and threads, as long computations meet them."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING

from ._memory import usable_memory

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_ALWAYS_FITS = 2**25
_SETTING_THREADS = threading.Lock()


def memory_limit() -> float:
    """Return the bytes that one job may take: half of the tightest limit on this process."""
    return usable_memory() / 2


class TooLargeError(MemoryError, ValueError):
    """A job was refused for its size, before it allocated. It is bad input, and about memory."""


def check_memory(size: float, job: str, way_out: str) -> None:
    """Refuse a `job` of `size` bytes that would not fit."""
    if size > _ALWAYS_FITS and size > (limit := memory_limit()):
        raise TooLargeError(
            f"{job} needs about {size / 1e9:.3g} GB of memory, and the limit here is "
            f"{limit / 1e9:.3g} GB. {way_out}"
        )


class PicklableLock:
    """A re-entrant lock that does not keep its owner from being pickled or copied."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PicklableLock, ()


@cache
def _thread_pools() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run on one BLAS thread: on matrices this small, more threads cost more than they gain.

    The limit may belong to the whole process. A thread that finds it set leaves it to the thread
    that set it, so that none puts back another's limit for good.
    """
    with _SETTING_THREADS:
        pools = _thread_pools()
        wide = [pool.filepath for pool in pools.lib_controllers if pool.num_threads != 1]
        limit = ExitStack()
        if wide:
            limit.enter_context(pools.select(filepath=wide).limit(limits=1))
    try:
        yield
    finally:
        with _SETTING_THREADS:
            limit.close()
