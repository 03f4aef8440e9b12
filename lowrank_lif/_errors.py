"""What the library raises and warns when a result misses its tolerance."""

import inspect
import warnings


class AccuracyError(ArithmeticError):
    """A computation missed its tolerance by so much that the result means nothing."""


class AccuracyWarning(UserWarning):
    """A result missed its tolerance. Its ``error`` says by how much."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first line outside this package, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("lowrank_lif", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
