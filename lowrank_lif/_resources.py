"""The machine's memory, threads and terminal, as long computations meet them."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeVar

from ._memory import usable_memory

T = TypeVar("T")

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

    def __reduce__(self) -> tuple[Any, ...]:
        return PicklableLock, ()


@cache
def _thread_pools() -> Any:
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


@contextmanager
def progress_bar(total: float, label: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar, which shows on long work with somebody watching."""
    in_notebook = "ipykernel" in sys.modules
    if not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
        yield lambda amount: None
        return
    if in_notebook and not find_spec("ipywidgets"):
        from tqdm import tqdm  # tqdm.auto would warn, and then fall back on this one
    else:
        from tqdm.auto import tqdm

    with tqdm(total=total, desc=label, delay=1.0, leave=False) as bar:
        yield bar.update


def with_progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield `items`, under a progress bar."""
    with progress_bar(total, label) as advance:
        for item in items:
            yield item
            advance(1)
