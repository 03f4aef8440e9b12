"""What the library raises and warns when a result misses its tolerance."""

import inspect
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# The others run cached properties, and copy descriptions.
_INTERNAL = ("lowrank_lif", "functools", "dataclasses")
_FILTERS = threading.RLock()


class AccuracyError(ArithmeticError):
    """A computation missed its tolerance by so much that the result means nothing."""


class AccuracyWarning(UserWarning):
    """A result missed its tolerance. Its ``error`` says by how much."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first line outside this package, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Record warnings, one thread at a time: overlapping catches leave wrong filters behind."""
    with _FILTERS, warnings.catch_warnings(record=True) as caught:
        yield caught
