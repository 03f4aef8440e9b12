"""Conversion of pint, quantities and Brian 2 quantities to ms, mV and Hz.

None of these packages is imported here: whoever holds one of their objects has loaded it.
"""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import brian2
    import quantities

Unit = Literal["ms", "mV", "Hz", ""]

_KINDS = {"ms": "a time", "mV": "a voltage", "Hz": "a rate", "": "dimensionless"}


def _from_pint(value: Any, unit: Unit) -> ArrayLike:
    return (1.0 * value).m_as(unit)


def _from_quantities(value: "quantities.Quantity", unit: Unit) -> ArrayLike:
    # A plain quantity first: Neo's subclasses refuse arithmetic that leaves their time range.
    plain = sys.modules["quantities"].Quantity(1.0 * value.magnitude, value.units)
    return plain.rescale(unit or "dimensionless").magnitude


def _from_brian(value: "brian2.Quantity", unit: Unit) -> ArrayLike:
    units = sys.modules["brian2.units"]
    ratio = value / (getattr(units, unit) if unit else 1.0)
    if not units.is_dimensionless(ratio):
        raise ValueError("The dimensions differ.")
    return ratio


_CONVERTERS = {"pint": _from_pint, "quantities": _from_quantities, "brian2": _from_brian}


def _package(value: object) -> str | None:
    """The unit package behind `value`, which may be of a subclass such as Neo's."""
    packages = (str(cls.__module__).partition(".")[0] for cls in type(value).__mro__)
    return next((package for package in packages if package in _CONVERTERS), None)


def _is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def has_units(value: object) -> bool:
    """Whether `value` is, or lists, a quantity that `magnitude` converts."""
    if _is_list(value):
        return any(map(has_units, value))
    return _package(value) is not None


def magnitude(name: str, value: object, unit: Unit) -> Any:
    """`value` with every quantity in it, at any depth, replaced by its magnitude in `unit`."""
    if type(value) in (float, int, np.float64):
        return value
    if _is_list(value):
        return [
            item if type(item) in (float, int) else magnitude(name, item, unit) for item in value
        ]
    if package := _package(value):
        return _convert(name, value, unit, package)
    label = getattr(value, "units", getattr(value, "unit", None))
    if label is not None and str(label) not in (unit, unit or "1"):
        raise TypeError(
            f"{name}={value!r} has units ({label}) that cannot be converted here. Pass a pint, "
            f"quantities or Brian 2 quantity, or plain numbers{f' in {unit}' if unit else ''}."
        )
    if getattr(getattr(value, "dtype", None), "kind", None) == "O":
        return magnitude(name, np.asarray(value).tolist(), unit)
    # An xarray.DataArray may wrap a quantity, and would hand NumPy its bare magnitude.
    wrapped = None if isinstance(value, np.ndarray | np.generic) else getattr(value, "data", None)
    return magnitude(name, wrapped, unit) if _package(wrapped) else value


def _convert(name: str, value: object, unit: Unit, package: str) -> np.ndarray:
    try:
        converted = np.asarray(_CONVERTERS[package](value, unit))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be {_KINDS[unit]}, but {value!r} has another dimension. "
            + (f"Give it in a unit that converts to {unit}." if unit else "Give a plain number.")
        ) from error
    if converted.ndim == 0 and converted.dtype.kind == "f":
        # Drop the conversion's round-off, so that 0.0003 s and 0.3 ms describe the same thing.
        return np.asarray(float(f"{converted:.15g}"))
    return converted
