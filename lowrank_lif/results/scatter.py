"""How estimates from spike trains scatter together, carried along with them for `fit`."""

from typing import Any, NamedTuple, SupportsIndex, TypeVar

import numpy as np

T = TypeVar("T")


class Scatter(NamedTuple):
    """The standard `error` of some values, and their `deviations` with each block left out.

    Those have the shape (blocks, ...), and the sum of their products is the values' covariance.
    Very many values have none.
    """

    error: np.ndarray
    deviations: np.ndarray | None


def with_scatter(estimate: T, scatter: Scatter) -> T:
    """Attach `scatter` to a result, a number or an array. It holds until the values change."""
    vars(estimate)["_scatter"] = scatter, np.array(estimate)
    return estimate


def scatter_of(estimate: object) -> Scatter | None:
    """Return what `with_scatter` has attached, if anything."""
    scatter, values = getattr(estimate, "_scatter", (None, np.zeros(0)))
    is_stale = scatter and not np.array_equal(values, np.asarray(estimate), equal_nan=True)
    return None if is_stale else scatter


class _FloatWithScatter(np.float64):
    """A NumPy float that can take attributes."""


class ArrayWithScatter(np.ndarray):
    """An array whose entries and slices keep their scatter. In all else it is a plain one."""

    def __getitem__(self, key: Any) -> Any:
        found = np.asarray(self)[key]
        if not (scatter := scatter_of(self)) or scatter.deviations is None:
            return found
        own = Scatter(scatter.error[key], np.array([x[key] for x in scatter.deviations]))
        return with_scatter(
            found.view(ArrayWithScatter) if np.ndim(found) else _FloatWithScatter(found), own
        )

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return np.asarray(self).__reduce_ex__(protocol)
