"""One point of a sweep, as a worker computes it."""

import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from numbers import Number
from typing import TYPE_CHECKING, NamedTuple, TextIO

import numpy as np

from .._pickling import packed
from .._progress import silenced
from .._resources import one_blas_thread
from .._units import has_units
from ..results.classes import Estimate, Result
from ..results.labelled import Dimension, Labelled, result_parts
from ..tensor.formats.lowrank import LowRank
from ..tensor.operators.kronecker import KroneckerOperator
from .grid import in_our_units, objects

if TYPE_CHECKING:
    from xarray import DataArray


class Notice(NamedTuple):
    """A warning. `lineage` is the module and name of its class, and of each base class."""

    lineage: list[list[str]]
    message: str
    filename: str
    line: int

    @property
    def category(self) -> type[Warning]:
        """The nearest of its classes that this process has loaded."""
        for module, name in self.lineage:
            found = getattr(sys.modules.get(module), name, None)
            if isinstance(found, type) and issubclass(found, Warning):
                return found
        return UserWarning


class Outcome(NamedTuple):
    """What a point returned, by variable; what it warned of; and why it failed, if it did."""

    variables: dict[str, Labelled]
    notices: list[Notice]
    failure: str = ""


def reason(error: BaseException) -> str:
    """Return an exception as the dataset records it."""
    return f"{type(error).__name__}: {error}".strip().removesuffix(":")


def compute(function: Callable[..., object], keywords: dict[str, object]) -> Outcome:
    """Call `function` on one BLAS thread, and keep its warnings and any exception."""
    with one_blas_thread(), silenced(), _WATCH.point() as notices:
        try:
            returned = function(**keywords)
            named = returned if isinstance(returned, Mapping) else {"value": returned}
            return Outcome(_variables(named), notices)
        except (Exception, SystemExit) as error:
            return Outcome({}, notices, reason(error))


def compute_packed(function: bytes, keywords: bytes) -> bytes:
    """`compute` in another process. What cannot travel fails its own point, and not the pool."""
    try:
        return packed(compute(pickle.loads(function), pickle.loads(keywords)))
    except Exception as error:
        return packed(Outcome({}, [], reason(error)))


class _Watch:
    """Warning filters belong to the process, and points may run in its threads.

    So the first point to start sets them, and the last to finish puts them back.
    """

    def __init__(self) -> None:
        self._lock, self._settings = threading.Lock(), ExitStack()
        self._running: dict[int, list[list[Notice]]] = {}  # by thread; sweeps may nest

    @contextmanager
    def point(self) -> Iterator[list[Notice]]:
        thread = threading.get_ident()
        notices: list[Notice] = []
        with self._lock:
            if not self._running:
                self._settings.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                self._show, warnings.showwarning = warnings.showwarning, self._note
            self._running.setdefault(thread, []).append(notices)
        try:
            yield notices
        finally:
            with self._lock:
                self._running[thread].pop()
                if not self._running[thread]:
                    del self._running[thread]
                if not self._running:
                    self._settings.close()

    def _note(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not (points := self._running.get(threading.get_ident())):
            self._show(message, category, filename, lineno, file, line)
            return
        lineage = [[cls.__module__, cls.__name__] for cls in category.__mro__]
        if (notice := Notice(lineage, str(message), filename, lineno)) not in points[-1]:
            points[-1].append(notice)


_WATCH = _Watch()


def _variables(named: Mapping[str, object], prefix: str = "") -> dict[str, Labelled]:
    own: dict[str, Labelled] = {}
    derived: dict[str, Labelled] = {}
    for key, value in named.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping):
            derived |= _variables(value, f"{name}_")
        elif value is not None:
            parts = _parts(value)
            own[name] = parts.pop("values")
            derived |= {f"{name}_{suffix}": part for suffix, part in parts.items()}
    for name, part in derived.items():
        own[unused(name, own)] = part
    return own


def unused(name: str, taken: Container[str]) -> str:
    """Return `name`, with underscores added until it is not `taken`."""
    return unused(f"{name}_", taken) if name in taken else name


def _parts(value: object) -> dict[str, Labelled]:
    if isinstance(value, Result):
        return result_parts(value)
    if (xarray := sys.modules.get("xarray")) and isinstance(value, xarray.DataArray):
        if value.dtype.kind in "biufc" and not has_units(value.data):
            errors = {"error": _from_xarray(value["error"])} if "error" in value.coords else {}
            return {"values": _from_xarray(value)} | errors
    elif has_units(value):
        if converted := in_our_units(value):
            return {"values": _unlabelled(*converted)}
    elif isinstance(value, Number | np.generic | np.ndarray | range) or _lists_numbers(value):
        with suppress(ValueError, TypeError):  # ragged
            if (array := _numbers(value)).dtype.kind in "biufc":
                return {"values": _unlabelled(array, {})} | _errors(value, array.shape)
    return {"values": Labelled(objects([value]).reshape(()), [], {})}


def _lists_numbers(value: object) -> bool:
    """Tell a list for NumPy from one of results or tensors, which would lose labels and error."""
    return isinstance(value, list | tuple) and all(
        _lists_numbers(item)
        if isinstance(item, list | tuple)
        else not isinstance(item, Result | LowRank | KroneckerOperator)
        for item in value
    )


def _numbers(value: object) -> np.ndarray:
    """Return a copy, since the function may use its array again, with NaN for masked entries."""
    return (
        np.ma.filled(1.0 * value, np.nan)
        if isinstance(value, np.ma.MaskedArray)
        else np.array(value)
    )


def _errors(value: object, shape: tuple[int, ...]) -> dict[str, Labelled]:
    items = [] if isinstance(value, np.ndarray) else np.array(value, dtype=object).ravel().tolist()
    if not any(isinstance(item, Estimate) for item in items):
        return {}
    errors = np.reshape([getattr(item, "error", np.nan) for item in items], shape)
    return {"error": _unlabelled(errors, {})}


def _unlabelled(array: np.ndarray, attrs: dict[str, object]) -> Labelled:
    return Labelled(array, [Dimension(None, None, {})] * array.ndim, attrs)


def _from_xarray(array: "DataArray") -> Labelled:
    dimensions = [
        Dimension(str(dim), array[dim].values, dict(array[dim].attrs)) for dim in array.dims
    ]
    return Labelled(np.array(array.values), dimensions, dict(array.attrs))
