"""Where a sweep's points run: in this process, in processes of its own, or on an executor."""

import importlib.util
import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from queue import SimpleQueue
from typing import Any, Protocol, TypeVar

from .._errors import warn
from .._pickling import packed
from .._resources import one_blas_thread
from .grid import ParameterGrid
from .point import Outcome, compute, compute_packed, reason

Finished = Generator[tuple[int, Outcome], None, None]
T = TypeVar("T")


class Pool(Protocol):
    """What takes calls, as the executors of ``concurrent.futures`` do."""

    def submit(self, function: Callable[..., T], /, *arguments: object) -> Future[T]: ...


#: Submits one point. Its outcome comes back pickled, if it comes from another process.
Submit = Callable[[Pool, int], Future[Outcome] | Future[bytes]]

_ONE_THREAD = dict.fromkeys(
    (
        *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
        *("VECLIB_MAXIMUM_THREADS", "LOKY_MAX_CPU_COUNT"),
    ),
    "1",
)


def check_executor(executor: object) -> None:
    """Refuse an `executor` that is none."""
    if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
        raise TypeError(
            f"executor={executor!r:.80} must be a Dask Client or a concurrent.futures executor, "
            "such as ProcessPoolExecutor(4). Leave it out to use this machine's cores."
        )


def run(
    function: Callable[..., object], grid: ParameterGrid, points: Sequence[int], executor: object
) -> Finished:
    """Yield each of `points` with its outcome, as they finish."""
    if not points:
        return
    if isinstance(executor, ThreadPoolExecutor):
        with one_blas_thread():  # held throughout, so that no point lifts it under another
            yield from _persist(
                executor, lambda on, k: on.submit(compute, function, grid.keywords(k)), points
            )
        return
    shipped = _shipped(function, grid, executor) if executor or _can_start_workers() else None
    if shipped is None:
        yield from ((point, compute(function, grid.keywords(point))) for point in points)
        return

    def submit(on: Pool, point: int) -> Future[bytes]:
        return on.submit(compute_packed, shipped, packed(grid.keywords(point)))

    with _opened(executor) as workers:
        yield from _persist(workers, submit, points)


def _opened(executor: Any) -> AbstractContextManager[Pool]:
    """Return what to submit to, with the interface of ``concurrent.futures``."""
    if executor is None:
        return _Workers()
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if type(executor).__name__ == "ClientExecutor":
        from .dask_executor import DaskExecutor

        return DaskExecutor(executor._client, executor._kwargs)
    return nullcontext(executor)


def _can_start_workers() -> bool:
    installed = all(map(importlib.util.find_spec, ("joblib", "cloudpickle")))
    return installed and not multiprocessing.current_process().daemon


def _shipped(
    function: Callable[..., object], grid: ParameterGrid, executor: object
) -> bytes | None:
    try:
        packed(grid.axes)
        return packed(function)
    except Exception as error:
        problem = f"The function or the grid cannot be sent to other processes ({reason(error)})."
        way_out = "Create open files, locks and the like inside the function."
        if executor is not None:
            raise TypeError(f"{problem} {way_out}") from error
        warn(f"{problem} The sweep runs on one core. {way_out}", UserWarning)
        return None


def _persist(executor: Pool, submit: Submit, points: Sequence[int]) -> Finished:
    """Run `points`. One that is lost with its worker gets a second try, with no other beside it."""
    lost = []
    for point, outcome in _gather(executor, submit, points):
        if isinstance(outcome, Outcome):
            yield point, outcome
        else:
            lost.append(point)
    if lost and isinstance(executor, ProcessPoolExecutor) and _can_start_workers():
        pool: Any = executor
        if pool._broken:
            warn(
                "A worker died, which breaks a ProcessPoolExecutor for good. The sweep starts "
                f"processes of its own for the {len(lost)} points that are left.",
                UserWarning,
            )
            prepare = pool._initializer and partial(pool._initializer, *pool._initargs)
            with _Workers(pool._max_workers, prepare) as workers:
                yield from _persist(workers, submit, sorted(lost))
            return
    for point in sorted(lost):
        ((_, outcome),) = _gather(executor, submit, [point])
        if not isinstance(outcome, Outcome):
            outcome = Outcome({}, [], f"The worker crashed or was lost. {reason(outcome)}")
        yield point, outcome


def _gather(
    executor: Pool, submit: Submit, points: Sequence[int]
) -> Iterator[tuple[int, Outcome | Exception]]:
    pending: dict[Future[Outcome] | Future[bytes], int] = {}
    done: SimpleQueue[Future[Outcome] | Future[bytes]] = SimpleQueue()
    try:
        for point in points:
            try:
                future = submit(executor, point)
            except BrokenExecutor as error:
                yield point, error
            else:
                pending[future] = point
                future.add_done_callback(done.put)
            while not done.empty():
                future = done.get()
                yield pending.pop(future), _received(future)
        while pending:
            future = done.get()
            yield pending.pop(future), _received(future)
    finally:
        for future in pending:
            future.cancel()


def _received(future: Future[Outcome] | Future[bytes]) -> Outcome | Exception:
    try:
        outcome = future.result()
        return pickle.loads(outcome) if isinstance(outcome, bytes) else outcome
    except Exception as error:
        return error


class _Workers:
    """One process a core. Each is a pool of its own, since a crash breaks a whole pool.

    Unlike those of multiprocessing, loky's processes do not run the user's script again.
    """

    def __init__(
        self, count: int | None = None, prepare: Callable[[], object] | None = None
    ) -> None:
        from joblib.externals import loky

        self._start = partial(
            loky.ProcessPoolExecutor,
            max_workers=1,
            initializer=_prepare_worker,
            initargs=(prepare,),
            env=_ONE_THREAD,
        )
        self._threads = ThreadPoolExecutor(count or loky.cpu_count())
        self._pools: dict[int, loky.ProcessPoolExecutor] = {}  # by the thread that feeds it
        self._lock, self._closed = threading.Lock(), False

    def submit(self, function: Callable[..., T], /, *arguments: object) -> Future[T]:
        return self._threads.submit(self._run, function, *arguments)

    def _run(self, function: Callable[..., T], *arguments: object) -> T:
        thread = threading.get_ident()
        try:
            with self._lock:
                if self._closed:
                    raise RuntimeError("The sweep was stopped.")
                if thread not in self._pools:
                    self._pools[thread] = self._start()
                future = self._pools[thread].submit(function, *arguments)
            return future.result()
        except BrokenExecutor:
            with self._lock:
                self._pools.pop(thread, None)
            raise

    def __enter__(self) -> "_Workers":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with self._lock:
            self._closed, pools = True, list(self._pools.values())
        self._threads.shutdown(wait=False, cancel_futures=True)
        with ThreadPoolExecutor(len(pools) or 1) as closers:  # each process takes a while to end
            for pool in pools:
                closers.submit(pool.shutdown, kill_workers=error is not None)
        self._threads.shutdown()


def _prepare_worker(prepare: Callable[[], object] | None) -> None:
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    if prepare:
        prepare()


def _end_with(parent: int) -> None:
    """Leave no worker behind when the sweep is killed."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
