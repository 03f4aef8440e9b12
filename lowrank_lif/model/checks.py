"""The one place where users' numbers are converted and checked."""

import math
import operator
import reprlib
from collections.abc import Iterable, Sequence
from types import UnionType
from typing import Any

import numpy as np

from .._masks import has_masked
from .._units import Unit, has_units, magnitude

_BOUNDS = {
    "minimum": ("at least", operator.ge),
    "above": ("above", operator.gt),
    "maximum": ("at most", operator.le),
    "below": ("below", operator.lt),
}

#: Bounds on a voltage in a description, mV. Beyond them, a float cannot register a jump of 0.1 mV.
VOLTAGE_BOUNDS = {"minimum": -1e15, "maximum": 1e15}
#: Plain numbers of less than this size may be voltages in volts.
LIKE_VOLTS = 0.1


class Stated(float):
    """A number that looks like a slip of units, but came with its unit.

    The mark travels with the value, so copies of a description do not question it again.
    """


def numbers(
    name: str,
    values: object,
    unit: Unit,
    *,
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
    below: float | None = None,
) -> np.ndarray:
    """A new array of finite floats in `unit`, of the shape of `values` (0-d for one number).

    `minimum` and `maximum` are inclusive bounds; `above` and `below` are exclusive.
    """
    array = _real_array(name, values, unit)
    suffix = f" {unit}" if unit else ""
    rules = [("finite", np.isfinite(array))]
    for name_of_bound, bound in zip(_BOUNDS, (minimum, above, maximum, below), strict=True):
        if bound is not None:
            words, holds = _BOUNDS[name_of_bound]
            rules.append((f"{words} {bound:g}{suffix}", holds(array, bound)))
    for _, kept in rules:
        if not (kept.all() if array.ndim else kept):
            where = np.argwhere(~kept)[0].tolist()
            raise ValueError(
                f"{name}{where or ''}={float(array[tuple(where)])!r}{suffix} is not allowed: "
                f"give a value that is {' and '.join(words for words, _ in rules)}."
            )
    return array


def number(name: str, value: object, unit: Unit, **bounds: float | None) -> float:
    """One finite float in `unit`. The bounds are those of `numbers`."""
    # A large population has some 100,000 plain numbers, and an array for each would take seconds.
    if (
        isinstance(value, float)
        and math.isfinite(value)
        and all(bound is None or _BOUNDS[kind][1](value, bound) for kind, bound in bounds.items())
    ):
        return float(value) + 0.0
    array = numbers(name, value, unit, **bounds)
    if array.ndim:
        raise TypeError(f"{name} must be a single number, not {reprlib.repr(value)}.")
    return float(array)


def voltage(name: str, given: object, **bounds: float | None) -> float:
    """One voltage of a description, mV. It remembers a unit, if it is as small as one in volts."""
    value = number(name, given, "mV", **(VOLTAGE_BOUNDS | bounds))
    return confirmed_small(value, is_stated(given))


def confirmed_small(value: float, has_unit: bool) -> float:
    """Mark a `value` (mV) that could be taken for volts, if it came with its unit."""
    return Stated(value) if has_unit and 0 < abs(value) < LIKE_VOLTS else value


def one_or_each(
    name: str, values: object, unit: Unit, count: int, each: str, **bounds: float | None
) -> np.ndarray:
    """`count` floats, from one number or from one for `each` ("neuron", "target")."""
    array = numbers(name, values, unit, **bounds)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name}={reprlib.repr(values)} has shape {array.shape}: "
            f"give one number, or one a {each} ({count})."
        )
    return np.broadcast_to(array, count).copy()


def integer(name: str, value: object, *, minimum: int = 0) -> int:
    """A plain int of at least `minimum`. Floats and bools are refused."""
    if isinstance(value, np.ndarray) and value.ndim == 0 and not has_units(value):
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {reprlib.repr(value)}.")
    if value < minimum:
        raise ValueError(f"{name}={value} is not allowed: give an integer of at least {minimum}.")
    return int(value)


def index(name: str, value: object, size: int) -> int:
    """The number of one of `size` things, counted from 0."""
    position = integer(name, value)
    if position >= size:
        raise ValueError(f"{name}={position} does not exist: choose from 0 to {size - 1}.")
    return position


def neuron_numbers(
    given: Sequence[object], size: int, *, distinct: bool = False
) -> tuple[int, ...]:
    """The numbers of some of `size` neurons; of all, if none is `given`."""
    named = tuple(index("neuron", neuron, size) for neuron in given) or tuple(range(size))
    if distinct and len(set(named)) < len(named):
        raise ValueError(f"neurons={named} names a neuron twice: name it once.")
    return named


def floor_steps(time: float | np.ndarray, dt: float) -> np.ndarray:
    """``floor(time / dt)``, but a ratio within round-off of a whole number is that number."""
    return np.floor(np.clip(time / dt * (1 + 1e-14) + 1e-6, -1, 2.0**62)).astype(np.int64)


def whole_steps(name: str, time: float, dt: float, slack: float = 1e-6) -> int:
    """The steps in `time`, which must be a whole number of them within a share `slack`."""
    if math.isinf(ratio := time / dt):
        raise ValueError(f"{name}={time:g} ms has too many steps to count: take a shorter one.")
    if abs(ratio - (steps := round(ratio))) > slack * steps:
        raise ValueError(
            f"{name}={time:g} ms is not a whole number of steps: give a multiple of dt={dt:g} ms, "
            f"such as {max(steps, 1) * dt:g} ms."
        )
    return steps


def frequency_list(frequencies: object, dt: float) -> np.ndarray:
    """One or more frequencies in Hz, none above the Nyquist frequency of `dt`."""
    found = np.atleast_1d(numbers("frequencies", frequencies, "Hz"))
    if found.ndim != 1 or not len(found):
        raise ValueError(f"frequencies has shape {found.shape}: give a number or a list of them.")
    nyquist = 500 / dt if dt else math.inf
    if (highest := np.abs(found).max()) > nyquist * (1 + 1e-12):
        raise ValueError(
            f"frequencies reach {highest:g} Hz, above the Nyquist frequency of {nyquist:g} Hz: "
            "ask for lower ones, or take a smaller dt."
        )
    return found


def items(name: str, values: object, kind: type | UnionType, what: str) -> tuple[Any, ...]:
    """A tuple of instances of `kind`, from an iterable of them or from a single one."""
    if isinstance(values, kind):
        return (values,)
    if isinstance(values, str | dict) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list, each entry {what}, not {reprlib.repr(values)}.")
    found = tuple(values)
    for position, item in enumerate(found):
        if not isinstance(item, kind):
            raise TypeError(f"{name}[{position}] must be {what}, not {reprlib.repr(item)}.")
    return found


def is_stated(given: object) -> bool:
    """Whether `given` came with its unit, now or when the description was first made."""
    if type(given) in (float, int):  # the usual case, without a search for unit packages
        return False
    if isinstance(given, list | tuple):
        return any(map(is_stated, given))
    return isinstance(given, Stated) or has_units(given)


def question_units(name: str, given: object, value: float, unit: Unit) -> Stated:
    """Refuse a `value` small enough to be in seconds or volts, unless `given` had its unit."""
    if is_stated(given):
        return Stated(value)
    suspect = {"ms": "seconds", "mV": "volts"}[unit]
    raise ValueError(
        f"{name}={value!r} looks like {suspect}, but the units here are {unit}. "
        f"Did you mean {name}={1000 * value:g}? If {value!r} {unit} is right, give it with its "
        "unit, as a pint, quantities or Brian 2 quantity."
    )


def store(description: object, **fields: object) -> None:
    """Put checked values into a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(description, name, value)


def _holds_bool(values: object) -> bool:
    if isinstance(values, list):
        return any(map(_holds_bool, values))
    return isinstance(values, bool | np.bool_)


def _real_array(name: str, values: object, unit: Unit) -> np.ndarray:
    if has_masked(values):
        raise TypeError(f"{name} has masked entries, and is not numeric there: leave them out.")
    plain = magnitude(name, values, unit)
    try:
        array = np.asarray(plain)
        if array.dtype == object:  # fractions, decimals and very long integers
            array = np.array([item.__float__() for item in array.flat]).reshape(array.shape)
        if array.dtype.kind in "iuf" and not _holds_bool(plain):
            return array.astype(float) + 0.0  # turns -0.0 into 0.0
    except (AttributeError, OverflowError, TypeError, ValueError):
        pass
    raise TypeError(
        f"{name}={reprlib.repr(values)} is not numeric: "
        f"give real numbers{f' in {unit}, or quantities with units' if unit else ''}."
    )
