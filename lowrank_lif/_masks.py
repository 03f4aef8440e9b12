"""Masked arrays, whose hidden values `numpy.asarray` would quietly bring back."""

from typing import TypeVar

import numpy as np

T = TypeVar("T")

_CONTAINERS = (list, tuple, np.ma.MaskedArray)


def has_masked(value: object) -> bool:
    """Return whether `value` has, or at any depth lists, a masked entry."""
    if isinstance(value, list | tuple):
        return any(has_masked(item) for item in value if isinstance(item, _CONTAINERS))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def unmasked(value: object, name: str) -> np.ndarray:
    """Return `value` as an array, unless it has masked entries."""
    return np.asarray(require_unmasked(value, name))


def require_unmasked(value: T, name: str) -> T:
    """Return `value`, unless it has masked entries."""
    if has_masked(value):
        raise ValueError(
            f"{name} has masked entries, but every entry must be known. Replace them, "
            "as with filled(0)."
        )
    return value
