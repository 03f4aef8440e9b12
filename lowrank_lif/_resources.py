"""The machine's memory, threads and terminal, as long computations meet them."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_ALWAYS_FITS = 2**25
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the bytes that one job may take: half of the tightest limit on this process."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if sys.platform != "win32":
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap > 0]
    return min(limits, default=2**33) / 2


class TooLargeError(MemoryError, ValueError):
    """A job was refused for its size, before it allocated. It is bad input, and about memory."""


def check_memory(size: float, job: str, way_out: str) -> None:
    """Refuse a `job` of `size` bytes that would not fit."""
    if size > _ALWAYS_FITS and size > (limit := memory_limit()):
        raise TooLargeError(
            f"{job} needs about {size / 1e9:.3g} GB of memory, and the limit here is "
            f"{limit / 1e9:.3g} GB. {way_out}"
        )


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run on one BLAS thread: on matrices this small, more threads cost more than they gain."""
    with _thread_pools().limit(limits=1):
        yield


@contextmanager
def progress_bar(total: float, label: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar, which shows on long work with somebody watching."""
    in_notebook = "ipykernel" in sys.modules
    if not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
        yield lambda amount: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=label, delay=1.0, leave=False) as bar:
        yield bar.update


def with_progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield `items`, under a progress bar."""
    with progress_bar(total, label) as advance:
        for item in items:
            yield item
            advance(1)
