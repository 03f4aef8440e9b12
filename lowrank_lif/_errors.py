"""What the library raises and warns when a result misses its tolerance."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ._progress import line_erased

# The others run cached properties and decorators, and copy descriptions.
_INTERNAL = ("lowrank_lif", "functools", "contextlib", "dataclasses")
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class AccuracyError(ArithmeticError):
    """A computation missed its tolerance by so much that the result means nothing."""


class AccuracyWarning(UserWarning):
    """A result missed its tolerance. Its ``error`` says by how much."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first line outside this package, however deep the call is."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL:
        frame, level = frame.f_back, level + 1
    with line_erased():
        warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect this thread's calls of `warn`, and leave the process's filters alone."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
