"""A Dask cluster as an executor that runs each call at most once.

Dask's own runs a call again and again if it kills its worker, and leaves results on the workers,
where the next crash loses them and can leave their futures waiting for ever. Here a call first
marks itself as started on the scheduler, so that a rerun does nothing. It then sends its result
to a queue there. A task that ends with nothing in the queue was lost.
"""

import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from dask import config
from distributed import Client, Event, LocalCluster, Queue, get_client
from distributed import Future as DaskFuture

T = TypeVar("T")

# Seconds for a dead last worker to be replaced. A nanny takes a few.
_PATIENCE = 60.0
_RETIREMENT, _NEVER = "distributed.deploy.lost-worker-timeout", "1d"


class DaskExecutor:
    """Submits calls that return bytes to `client`, with the `options` of ``Client.submit``."""

    def __init__(self, client: Client, options: dict[str, Any]) -> None:
        self._client, self._options = client, options | {"pure": False}
        self._queue = Queue(f"lowrank_lif-{uuid.uuid4().hex}", client=client)
        self._pending: dict[str, tuple[DaskFuture[None], Future[Any]]] = {}
        self._marks: list[str] = []
        self._ended: SimpleQueue[str | None] = SimpleQueue()
        self._lock, self._had_workers = threading.Lock(), bool(client.nthreads())
        self._broken: Exception | None = None
        self._settings = ExitStack()
        self._collector = threading.Thread(target=self._collect, daemon=True)

    def submit(self, function: Callable[..., T], /, *arguments: object) -> Future[T]:
        mark = f"{self._queue.name}-{len(self._marks)}"
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()
        with self._lock:
            if self._broken:
                raise self._broken
            call = mark, self._queue.name, function, *arguments
            task = self._client.submit(_run_once, *call, **self._options)
            self._pending[mark] = task, future
            self._marks.append(mark)
        task.add_done_callback(lambda _: self._ended.put(mark))
        return future

    def __enter__(self) -> "DaskExecutor":
        # A local cluster drops for good a worker that is down again 15 s after an earlier crash.
        if isinstance(self._client.cluster, LocalCluster) and config.get(_RETIREMENT) != _NEVER:
            self._settings.enter_context(config.set({_RETIREMENT: _NEVER}))
        self._collector.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.put(None)
        self._collector.join()
        self._settings.close()
        with suppress(Exception):  # the cluster may be gone, and its marks with it
            self._client.cancel([task for task, _ in self._pending.values()])
            for mark in self._marks:
                Event(mark, client=self._client).clear()
            self._queue.close()

    def _collect(self) -> None:
        try:
            last_seen = time.monotonic()
            while True:
                try:
                    if (mark := self._ended.get(timeout=1.0)) is None:
                        return
                    self._settle(mark)
                except Empty:
                    if self._can_wait():
                        last_seen = time.monotonic()
                    elif time.monotonic() > last_seen + _PATIENCE:
                        raise OSError(f"it has had no worker for {_PATIENCE:g} s") from None
        except Exception as error:
            with self._lock:
                self._broken = BrokenExecutor(f"The cluster is lost: {error}")
                for _, future in self._pending.values():
                    future.set_exception(self._broken)

    def _can_wait(self) -> bool:
        """Tell whether workers are there, are yet to come, or are somebody's job to bring back."""
        has_workers = bool(self._client.nthreads())
        self._had_workers |= has_workers
        is_adaptive = getattr(self._client.cluster, "_adaptive", None) is not None
        return has_workers or is_adaptive or not self._had_workers

    def _settle(self, ended: str) -> None:
        self._had_workers = True
        results = dict(self._queue.get(batch=True))
        with self._lock:
            for mark in [*results, ended]:
                if mark in self._pending:
                    task, future = self._pending[mark]
                    if mark in results:
                        future.set_result(results[mark])
                    else:
                        error = task.exception() if task.status == "error" else None
                        future.set_exception(error or OSError("Its task ended without a result."))
                    del self._pending[mark]


def _run_once(mark: str, queue: str, function: Callable[..., bytes], *arguments: object) -> None:
    client = get_client()
    started = Event(mark, client=client)
    if not started.is_set():
        started.set()
        Queue(queue, client=client).put((mark, function(*arguments)))
