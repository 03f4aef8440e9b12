"""What an index in square brackets selects, as NumPy reads it."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from ..arguments import OutOfRange, checked_index

Selection = int | slice | np.ndarray


def selections(key: object, shape: Sequence[int]) -> list[Selection]:
    """Return an integer, a slice or an array of integers for each mode."""
    parts = list(key) if isinstance(key, tuple) else [key]
    dots = [k for k, part in enumerate(parts) if part is Ellipsis]
    if len(dots) > 1 or len(parts) - len(dots) > len(shape):
        raise IndexError(f"There are too many indices for a tensor of {len(shape)} modes.")
    place = dots[0] if dots else len(parts)
    parts[place : place + 1] = [slice(None)] * (len(shape) - len(parts) + len(dots))
    found = [_selection(part, mode, shape[mode]) for mode, part in enumerate(parts)]
    arrays = [x for x in found if isinstance(x, np.ndarray)]
    if arrays and not is_pointwise(found):
        # NumPy pairs several arrays up, and moves an axis to the front past an integer.
        fixed = [k for k, x in enumerate(found) if not isinstance(x, slice)]
        if len(arrays) > 1 or arrays[0].ndim > 1 or fixed[-1] - fixed[0] >= len(fixed):
            raise IndexError(
                "Beside slices, a low-rank tensor takes one list, with any integers next to it. "
                "Index in two steps, or give an array or an integer for every mode."
            )
        if not arrays[0].size:
            raise IndexError("A list selects nothing, and a low-rank tensor cannot be empty.")
    return found


def is_pointwise(selected: Sequence[Selection]) -> bool:
    """Tell whether single entries are selected, and no mode is kept."""
    return not any(isinstance(x, slice) for x in selected)


def _selection(part: object, mode: int, size: int) -> Selection:
    if isinstance(part, slice):
        if not range(size)[part]:
            raise IndexError(
                f"{part} selects nothing of mode {mode}, and a low-rank tensor cannot be empty."
            )
        return part
    array = np.asarray(part)
    if array.dtype.kind == "b" and array.shape == (size,):
        return np.flatnonzero(array)
    if isinstance(part, Integral) and not isinstance(part, bool):
        return checked_index(part, mode, size)
    if array.dtype.kind not in "iu" and array.size:
        raise IndexError(
            f"Mode {mode} takes an integer, a slice, an array of integers or a mask of length "
            f"{size}, not {part!r:.80}."
        )
    if array.size and not -size <= int(array.min()) <= int(array.max()) < size:
        raise OutOfRange(f"Some indices are out of range for mode {mode}, of size {size}.")
    return array.astype(int) % size if array.ndim else int(array)
