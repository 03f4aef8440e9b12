"""What the statistics return: values on labelled axes, with their error.

The solver's ``error`` is one number, its estimate of the largest absolute error. An estimate
from spike trains carries an array in its place, the standard error of each value.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from math import comb
from typing import Any, ClassVar

import numpy as np

from .._refinement import ErrorBudget
from ..model.checks import index
from .labelled import Axis, result_to_xarray
from .plot import draw


class Estimate(float):
    """A number with its absolute error.

    Attributes
    ----------
    error : float
        From the solver, its estimate of the absolute error. From spike trains, the standard error.
    budget : ErrorBudget or None
        From the solver, the parts of that error.
    """

    error: float
    budget: ErrorBudget | None = None

    def __new__(
        cls, value: float, error: float = 0.0, budget: ErrorBudget | None = None
    ) -> Estimate:
        estimate = super().__new__(cls, value)
        estimate.error, estimate.budget = float(error), budget
        return estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Values on labelled axes. NumPy's functions take a result for its `values`.

    Attributes
    ----------
    values : ndarray
        The result itself.
    error : float or ndarray
        From the solver, its estimate of the largest absolute error, in the units of `values`.
        From spike trains, the standard error of each value.
    neurons : tuple of int
        The neurons that it describes.
    budget : ErrorBudget or None
        From the solver, the parts of `error`.
    """

    values: np.ndarray
    error: Any
    neurons: tuple[int, ...]
    budget: ErrorBudget | None = None

    _quantity: ClassVar[str]
    _unit: ClassVar[str] = ""
    _picture: ClassVar[str] = "plain"

    def _axes(self) -> tuple[Axis, ...]:
        raise NotImplementedError

    @property
    def unit(self) -> str:
        """The unit of `values` and `error`; empty for a pure number."""
        return self._unit

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the result with Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        **style
            Passed on to the line or the colour mesh.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return draw(self, ax, **style)

    def to_xarray(self) -> Any:
        """Return the values as an ``xarray.DataArray``, with units and error attached."""
        return result_to_xarray(self)

    def __repr__(self) -> str:
        unit = f" {self.unit}" if self.unit else ""
        parts = [f"neurons {', '.join(map(str, self.neurons))}"]
        for axis in self._axes():
            if axis.unit and len(axis.points):
                span = f"{axis.points[0]:.4g} to {axis.points[-1]:.4g} {axis.unit}"
                parts.append(f"{axis.name} {span} ({len(axis.points)} points)")
        finite = np.isfinite(self.values)
        parts.append(f"largest {np.abs(self.values[finite]).max(initial=0.0):.5g}{unit}")
        worst = np.fmax.reduce(np.ravel(self.error), initial=np.nan)
        parts.append(f"error {worst:.2g}{unit}")
        for field in fields(self):
            if suffix := _SCALAR_UNITS.get(field.name):
                parts.append(f"{field.name} {getattr(self, field.name):.4g}{suffix}".rstrip())
        return f"<{type(self).__name__}: {'; '.join(parts)}>"


_SCALAR_UNITS = {"synchrony": " Hz", "refractory": " ", "window": " ms"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _LagCurve(Result):
    lags: np.ndarray

    def _axes(self) -> tuple[Axis, ...]:
        i, j = self.neurons
        return (Axis("lag", f"lag of neuron {i} after neuron {j}", "ms", self.lags),)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Covariance(_LagCurve):
    """Spike covariance (Hz²) at `lags` (ms); `synchrony` (Hz) is the rate of same-step spikes."""

    synchrony: float

    _quantity = "covariance"
    _unit = "Hz²"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalRate(_LagCurve):
    """One neuron's rate (Hz) at `lags` (ms) after a spike of another."""

    _quantity = "conditional rate"
    _unit = "Hz"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ThirdMoment(Result):
    """Third moment (Hz³); both axes run over `lags` (ms), counted from the third spike."""

    lags: np.ndarray

    _quantity = "third moment"
    _picture = "peak"
    _unit = "Hz³"

    def _axes(self) -> tuple[Axis, ...]:
        last = self.neurons[2]
        return tuple(
            Axis(f"lag_{k + 1}", f"lag of neuron {neuron} after neuron {last}", "ms", self.lags)
            for k, neuron in enumerate(self.neurons[:2])
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ThirdCumulant(ThirdMoment):
    """Third cumulant (Hz³); both axes run over `lags` (ms), counted from the third spike."""

    _quantity = "third cumulant"
    _picture = "signed peak"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OverVoltages(Result):
    voltages: Any

    def _axes(self) -> tuple[Axis, ...]:
        if self.values.ndim == 1:
            return (Axis("voltage", f"voltage of neuron {self.neurons[0]}", "mV", self.voltages),)
        return tuple(
            Axis(f"voltage_{k + 1}", f"voltage of neuron {neuron}", "mV", points)
            for k, (neuron, points) in enumerate(zip(self.neurons, self.voltages, strict=False))
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Density(_OverVoltages):
    """Voltage density (1/mV or 1/mV²) at `voltages` (mV): an array, or a pair of arrays.

    `refractory` is the probability left out of it: that one of the neurons is held at its reset,
    the step of the spike included.
    """

    refractory: float

    _quantity = "density"

    @property
    def unit(self) -> str:
        """The unit of `values` and `error`."""
        return "1/mV" if self.values.ndim == 1 else "1/mV²"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cumulative(_OverVoltages):
    """Probability of being at or below `voltages` (mV), neurons held at their reset included."""

    _quantity = "cumulative probability"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OverVariable(_OverVoltages):
    """A result over another `variable`, whose values in `axis_unit` stand in `voltages`."""

    variable: str
    axis_unit: str

    def _axes(self) -> tuple[Axis, ...]:
        name = self.variable
        if name != "adaptation":
            name += " current" if self.axis_unit == "mV" else " conductance"
        return tuple(
            Axis(
                x.name.replace("voltage", self.variable),
                x.label.replace("voltage", name),
                self.axis_unit,
                x.points,
            )
            for x in super()._axes()
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VariableDensity(_OverVariable, Density):
    """The density of a further `variable`, at the values `voltages`. None of it is refractory."""

    @property
    def unit(self) -> str:
        """The unit of `values` and `error`."""
        return ("1/mV" if self.axis_unit == "mV" else "ms") + "²" * (self.values.ndim - 1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VariableCumulative(_OverVariable, Cumulative):
    """The probability that a further `variable` is at or below the values `voltages`."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spectrum(Result):
    """Power (real) or cross spectrum (complex), in Hz, at `frequencies` (Hz)."""

    frequencies: np.ndarray

    _quantity = "spectrum"
    _picture = "spectrum"
    _unit = "Hz"

    def _axes(self) -> tuple[Axis, ...]:
        return (Axis("frequency", "frequency", "Hz", self.frequencies),)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Coherence(Spectrum):
    """Squared magnitude of the coherence, from 0 to 1, at `frequencies` (Hz)."""

    _quantity = "coherence"
    _unit = ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Susceptibility(Spectrum):
    """The rate's complex response at `frequencies` (Hz), to the drive or to a `source`'s rate."""

    source: int | None

    _quantity = "susceptibility"

    @property
    def unit(self) -> str:
        """The unit of `values` and `error`."""
        return "Hz/mV" if self.source is None else "Hz/Hz"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Intervals(Result):
    """Density (1/ms) of the interval between spikes, at `times` (ms)."""

    times: np.ndarray

    _quantity = "interval density"
    _unit = "1/ms"

    def _axes(self) -> tuple[Axis, ...]:
        return (Axis("interval", "interval", "ms", self.times),)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpikeCounts(Result):
    """``values[k]`` is the probability that the neurons fire k spikes in all in `window` (ms)."""

    window: float

    _quantity = "probability"
    _picture = "counts"

    def _axes(self) -> tuple[Axis, ...]:
        label = f"spikes in {self.window:g} ms"
        return (Axis("count", label, "", np.arange(len(self.values))),)

    def cumulants(self, order: int = 4) -> np.ndarray:
        """Return the count's cumulants from the first (the mean) up to `order`."""

        order = index("order", order, 21)
        counts = np.arange(len(self.values))
        mean = counts @ self.values
        central = [(counts - mean) ** k @ self.values for k in range(order + 1)]
        found = np.zeros(order + 1)
        for n in range(2, order + 1):
            lower = sum(comb(n - 1, k - 1) * found[k] * central[n - k] for k in range(2, n))
            found[n] = central[n] - lower
        found[1:2] = mean
        return found[1:]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CorrelationMatrix(Result):
    """Count correlations of every pair of neurons."""

    _quantity = "count correlation"
    _picture = "matrix"

    def _axes(self) -> tuple[Axis, ...]:
        points = np.array(self.neurons)
        return Axis("neuron_1", "neuron", "", points), Axis("neuron_2", "neuron", "", points)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RateCourse(Result):
    """Firing rates (Hz) at `times` (ms), one row a neuron."""

    times: np.ndarray

    _quantity = "rate"
    _picture = "rows"
    _unit = "Hz"

    def _axes(self) -> tuple[Axis, ...]:
        neurons = Axis("neuron", "neuron", "", np.array(self.neurons))
        return neurons, Axis("time", "time", "ms", self.times)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OwnStatistic(Result):
    """The array that a function of yours gives, from `State.statistic`."""

    _quantity = "statistic"

    def _axes(self) -> tuple[Axis, ...]:
        each = enumerate(map(np.arange, self.values.shape))
        return tuple(Axis(f"axis_{k}", f"index on axis {k}", "", points) for k, points in each)
