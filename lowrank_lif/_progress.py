"""The line that shows the progress of a long call, in a terminal or a notebook.

A call declares its tasks with `status`, `progress_bar` or `with_progress`, and they may nest. The
tasks only record how far they are. The outermost one starts a thread, which waits for `DELAY` and
then draws all of them in one line, so the clock goes on while the caller is inside a long solve.
"""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property
from types import FunctionType
from typing import TypeVar

T = TypeVar("T")

# The seconds before the line appears, and between two drawings of it.
DELAY = 2.0
INTERVAL = 0.2

_is_enabled = True


def show_progress(show: bool = True) -> AbstractContextManager[object]:
    """Turn the display of progress on or off, for the whole process or in a ``with`` block.

    By default, a call that has run for 2 s shows one line on standard error, if that is a terminal
    or a notebook. The line is erased when the call ends. Setting the environment variable
    ``TQDM_DISABLE=1`` also turns it off.

    Parameters
    ----------
    show : bool
        It takes effect at once, in all threads.

    Returns
    -------
    context manager
        If it is used in a ``with`` statement, the setting is put back at the end of the block.
    """
    global _is_enabled
    if show not in (True, False):
        raise TypeError(f"show must be True or False, not {show!r:.80}.")
    undo = ExitStack()
    undo.callback(show_progress, _is_enabled)
    _is_enabled = bool(show)
    return undo


@contextmanager
def status(label: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that sets the text after `label`. This also serves as a decorator."""
    with _shown(_ShownTask(label)) as task:
        yield task.report


@contextmanager
def progress_bar(total: float, label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that adds to the amount done. A `total` of 0 means that it is unknown."""
    with _shown(_ShownTask(label, total)) as task:
        yield task.advance


def with_progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield `items`, and count them as in `progress_bar`.

    Use it within a `status`, which ends the line even if a traceback keeps this generator alive.
    """
    with progress_bar(total, label) as advance:
        for item in items:
            yield item
            advance(1)


def methods_show_progress(cls: type[T]) -> type[T]:
    """Run each public method and each cached property of a class under a `status` of its name."""
    for name, member in list(vars(cls).items()):
        if isinstance(member, cached_property):
            member.func = status(name.lstrip("_"))(member.func)
        elif isinstance(member, FunctionType) and not name.startswith("_"):
            setattr(cls, name, status(name)(member))
    return cls


@contextmanager
def silenced() -> Iterator[None]:
    """Hide the tasks that this thread starts within the block."""
    before, _thread.is_silenced = _thread.is_silenced, True
    try:
        yield
    finally:
        _thread.is_silenced = before


def line_erased() -> AbstractContextManager[object]:
    """Erase the line during a block that writes to standard error, and draw it again below."""
    if _thread.is_silenced or not (_thread.line and _thread.line.is_drawn):
        return nullcontext()
    from tqdm import tqdm

    return tqdm.external_write_mode(sys.stderr)


@dataclass(eq=False)
class _ShownTask:
    """One piece of work, with a count if `total` is given and otherwise with a text."""

    label: str
    total: float | None = None
    done: float = 0
    text: str = ""
    start: float = field(default_factory=time.monotonic)

    def report(self, text: str) -> None:
        self.text = text

    def advance(self, amount: float) -> None:
        self.done += amount

    def described(self, clock: Callable[[float], str]) -> str:
        if self.total is None:
            return f"{self.label}: {self.text}" if self.text else self.label
        count = f"{self.label} {self.done:.0f}" + (f"/{self.total:.0f}" if self.total else "")
        if not 0 < self.done < self.total:
            return count
        left = (time.monotonic() - self.start) * (self.total / self.done - 1)
        return f"{count}, {clock(left)} left"


class _LineDrawer(threading.Thread):
    """The thread that draws the tasks of one call, from the outermost to the innermost."""

    def __init__(self, outermost: _ShownTask) -> None:
        super().__init__(name="lowrank_lif progress", daemon=True)
        self.outermost = outermost
        self.nested: list[_ShownTask] = []
        self.finished = threading.Event()
        self.is_drawn = False

    def run(self) -> None:
        if self.finished.wait(DELAY):
            return
        from tqdm import tqdm

        class Bar(tqdm):
            monitor_interval = 0  # Otherwise tqdm starts a thread that outlives the bar.

        # tqdm draws nothing in a terminal that reports no size, where shutil assumes 80 by 24.
        columns, rows = shutil.get_terminal_size()
        self.is_drawn = True
        with Bar(bar_format="{desc}", leave=False, ncols=columns - 1, nrows=rows) as bar:
            while True:
                bar.set_description_str(self._text(tqdm.format_interval, columns - 1))
                if self.finished.wait(INTERVAL):
                    return

    def _text(self, clock: Callable[[float], str], width: int) -> str:
        elapsed = clock(time.monotonic() - self.outermost.start)
        nested = [task for task in self.nested.copy() if task.text or task.total is not None]
        is_repeated = nested and nested[0].label == self.outermost.described(clock)
        tasks = nested if is_repeated else [self.outermost, *nested]
        text = f"[{elapsed}] " + " > ".join(task.described(clock) for task in tasks)
        if len(text) <= width:
            return text
        # The labels give way, so that the level and the error are not cut off.
        brief = (task.text if task.total is None else task.described(clock) for task in tasks)
        return f"[{elapsed}] " + " > ".join(filter(None, brief))


class _ThreadState(threading.local):
    line: _LineDrawer | None = None
    is_silenced = False


_thread = _ThreadState()


def _is_watched() -> bool:
    with suppress(AttributeError, ValueError):  # Standard error may be missing, or closed.
        return sys.stderr.isatty() or "ipykernel" in sys.modules
    return False


@contextmanager
def _shown(task: _ShownTask) -> Iterator[_ShownTask]:
    """Add `task` to this thread's line, or start a line if there is none."""
    line = _thread.line
    if not _is_enabled or _thread.is_silenced or not (line or _is_watched()):
        yield task
    elif line:
        line.nested.append(task)
        try:
            yield task
        finally:
            line.nested.remove(task)
    else:
        line = _LineDrawer(task)
        try:
            _thread.line = line
            line.start()
            yield task
        finally:
            _thread.line = None
            line.finished.set()
            if line.is_alive():
                line.join()
