"""What the library raises and warns when a result misses its tolerance."""

import inspect
import warnings

_INTERNAL = ("lowrank_lif", "functools")  # the latter runs cached properties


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
