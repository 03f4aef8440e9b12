"""A state's statistics of spikes."""

import reprlib
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import tuning
from .._errors import warn
from .._progress import methods_show_progress, with_progress
from .._refinement import ErrorBudget
from ..convergence.error_control import ErrorControl
from ..model.checks import index, integer, numbers
from ..model.extensions.composite import Composite
from ..model.population import require_steps
from ..results import classes
from ..statistics import count_cumulants, intervals, moments, spectra, susceptibility
from .state_base import StateBase

T = TypeVar("T")


@methods_show_progress
class SpikeStatistics(StateBase):
    """Rates, moments, counts and spectra."""

    @property
    def rates(self) -> np.ndarray:
        """Each neuron's firing rate, Hz."""
        return np.array(self._rates)

    @property
    def rates_error(self) -> np.ndarray:
        """The error of each rate, Hz."""
        return np.array([rate.error for rate in self._rates])

    @property
    def rates_budget(self) -> list[ErrorBudget | None]:
        """The parts of the error of each rate, Hz."""
        return [rate.budget for rate in self._rates]

    @property
    def cv(self) -> np.ndarray:
        """The coefficient of variation of each neuron's intervals; NaN if it never fires."""
        return np.array(self._cv)

    @property
    def cv_error(self) -> np.ndarray:
        """The error of each CV."""
        return np.array([cv.error for cv in self._cv])

    @property
    def cv_budget(self) -> list[ErrorBudget | None]:
        """The parts of the error of each CV; None if the neuron never fires."""
        return [cv.budget for cv in self._cv]

    def covariance(
        self, i: int, j: int, max_lag: float = 50.0, *, bin_width: float | None = None
    ) -> classes.Covariance:
        """Return ``⟨S_i(t + τ) S_j(t)⟩ − r_i r_j`` in Hz², for spike trains ``S = spikes / dt``.

        Parameters
        ----------
        i, j : int
            The neurons. At a positive lag `i` fires later. ``i == j`` gives the autocovariance.
        max_lag : float
            The lags run in steps of dt from ``-max_lag`` to `max_lag`, ms.
        bin_width : float, optional
            In ms, a whole number of steps. Gives the covariance of the counts in such bins, over
            the width squared, at whole multiples of it: what a correlogram estimates.
            Continuous time needs one, of any width.

        Returns
        -------
        Covariance
            With ``lags``, ``values``, ``error`` and ``synchrony``, the rate in Hz of spikes in the
            same step. The zero lag and the rest are each held to `tol` on their own scale.
            In continuous time ``synchrony`` is the rate of spikes at the same instant; it is NaN
            for neurons that share jumps and also get white noise.
        """
        return moments.covariance(self._control, *self._pair(i, j), max_lag, bin_width)

    def conditional_rate(self, i: int, j: int, max_lag: float = 50.0) -> classes.ConditionalRate:
        """Return the rate of neuron `i` (Hz) at lags up to `max_lag` (ms) from a spike of `j`."""
        return moments.conditional_rate(self._control, *self._pair(i, j), max_lag)

    def third_moment(self, i: int, j: int, k: int, max_lag: float = 10.0) -> classes.ThirdMoment:
        """Return ``⟨S_i(t + τ1) S_j(t + τ2) S_k(t)⟩`` in Hz³, over the plane of lags.

        Parameters
        ----------
        i, j, k : int
            The neurons, which may repeat.
        max_lag : float
            Both lags run in steps of dt from ``-max_lag`` to `max_lag`, ms.

        Returns
        -------
        ThirdMoment
            ``values`` has the axes (τ1, τ2). Two spikes in one step, three in one step and the
            rest are each held to `tol` on their own scale.
        """
        return moments.third(
            self._control, self._named(i=i, j=j, k=k), max_lag, kind=classes.ThirdMoment
        )

    def third_cumulant(
        self, i: int, j: int, k: int, max_lag: float = 10.0
    ) -> classes.ThirdCumulant:
        """Return `third_moment` less all that rates and covariances explain, in Hz³."""
        return moments.third(
            self._control, self._named(i=i, j=j, k=k), max_lag, kind=classes.ThirdCumulant
        )

    def moment(self, *neurons: int, times: ArrayLike) -> classes.Estimate:
        """Return ``⟨S_a(t + t_a) S_b(t + t_b) …⟩`` of any order k, in Hzᵏ.

        Parameters
        ----------
        *neurons : int
            The neuron of each spike; they may repeat.
        times : array_like
            The time of each spike, ms, in whole steps.
        """
        require_steps(self.population, "A moment at single times", "Ask for count_cumulant()")
        steps = np.atleast_1d(numbers("times", times, "ms")) / self.population.dt
        if not 1 <= len(neurons) <= 8 or steps.shape != (len(neurons),):
            raise ValueError(
                f"times={times!r} does not fit the neurons {neurons}: "
                "name 1 to 8 spikes, and give one time for each."
            )
        if np.abs(steps - np.round(steps)).max() > 1e-6 or np.ptp(steps) > tuning.MAX_LAGS:
            raise ValueError(
                f"times={times!r} must be whole steps of dt={self.population.dt:g} ms, "
                f"within {tuning.MAX_LAGS} steps of each other."
            )
        return moments.moment(
            self._control, self._all(neurons), np.round(steps).astype(int).tolist()
        )

    def correlation(self, i: int, j: int, window: float | None = None) -> classes.Estimate:
        """Return the correlation coefficient of two neurons' spike counts, a float with ``error``.

        Parameters
        ----------
        i, j : int
            The neurons. Both must fire.
        window : float, optional
            The counting window, ms, in whole steps. By default, the limit of long windows.
        """
        return count_cumulants.correlation(self._control, *self._pair(i, j), window)

    def correlation_matrix(self, window: float | None = None) -> classes.CorrelationMatrix:
        """Return `correlation` for all pairs; NaN, with a warning, for neurons that never fire."""
        return count_cumulants.correlation_matrix(self._control, window)

    def fano_factor(self, i: int, window: float | None = None) -> classes.Estimate:
        """Return the variance over the mean of a count in `window` (ms), or in long windows."""
        return count_cumulants.fano_factor(self._control, self._named(i=i)[0], window)

    def count_cumulant(self, *neurons: int) -> classes.Estimate:
        """Return the joint cumulant of two or three long-window counts, per second (Hz).

        The neurons may repeat: (0, 0) gives a variance, and (0, 1) a covariance.
        """
        if len(neurons) not in (2, 3):
            raise ValueError(f"A count cumulant is of two or three neurons, not of {neurons}.")
        return count_cumulants.count_cumulant(self._control, self._all(neurons))

    def spectrum(self, i: int, j: int, frequencies: ArrayLike) -> classes.Spectrum:
        """Return ``Σ_τ C_ij(τ) exp(−2πi f τ) dt``, in Hz.

        It is two-sided: a power spectrum (``i == j``, real) tends to the rate, and at 0 Hz any
        spectrum is the covariance of long-window counts per second.

        Parameters
        ----------
        i, j : int
            The neurons.
        frequencies : array_like
            In Hz, up to the Nyquist frequency ``500 / dt``.
        """
        return spectra.spectrum(self._control, *self._pair(i, j), frequencies)

    def coherence(self, i: int, j: int, frequencies: ArrayLike) -> classes.Coherence:
        """Return ``|S_ij|² / (S_ii S_jj)`` at `frequencies` (Hz), as SciPy defines coherence."""
        return spectra.coherence(self._control, *self._pair(i, j), frequencies)

    def susceptibility(
        self, i: int, frequencies: ArrayLike, source: int | None = None
    ) -> classes.Susceptibility:
        """Return the linear response χ of a neuron's rate to a periodic input.

        An input ``ε cos(2π f t)`` adds ``ε |χ| cos(2π f t + arg χ)`` to the rate, for small ε. So a
        lag is a negative phase. A step's input and its spikes count as of the same time.

        Parameters
        ----------
        i : int
            The neuron. No synapse may reach it.
        frequencies : array_like
            In Hz, up to the Nyquist frequency ``500 / dt``. At 0, χ is the slope of the rate.
        source : int, optional
            The position of a `Poisson` or `MIP` source, whose ``rate`` is modulated, and may be 0.
            By default the neuron's ``drive`` is, which passes through no synaptic filter.

        Returns
        -------
        Susceptibility
            With complex ``values``: Hz per mV of drive, or Hz per Hz of the source.
        """
        (i,), population = self._named(i=i), self._control.population
        if source is not None:
            if isinstance(self.population, Composite):
                raise ValueError(
                    "Each population of a Composite has sources of its own. Leave source out for "
                    "the response to the drive."
                )
            source = index("source", source, len(population.sources))
            if source in population._white_noise:
                raise ValueError(
                    f"sources[{source}] is white noise, which has no rate. Leave source out for "
                    "the response to the drive."
                )
        return susceptibility.susceptibility(self._control, i, frequencies, source)

    def intervals(
        self, i: int, max_interval: float | None = None, *, bin_width: float | None = None
    ) -> classes.Intervals:
        """Return the density (1/ms) of neuron `i`'s intervals.

        Parameters
        ----------
        i : int
            The neuron. It must fire.
        max_interval : float, optional
            Where it ends, ms. By default it leaves out a share ``tol / 10`` of the intervals, but
            ends 2¹⁷ steps after the refractory period at the latest.
        bin_width : float, optional
            In ms, a whole number of steps: by default one, and 0.1 ms in continuous time. Each
            interval counts for the nearest multiple of it, as in `SpikeTrains.intervals`; so those
            under half a bin are left out.
        """
        return intervals.intervals(self._control, self._named(i=i)[0], max_interval, bin_width)

    def interval_correlation(self, i: int, lag: int = 1) -> classes.Estimate:
        """Return the correlation coefficient of one of neuron `i`'s intervals with a later one.

        Parameters
        ----------
        i : int
            The neuron. It must fire, and not like a clock.
        lag : int, default 1
            How many intervals later.

        Returns
        -------
        float
            With ``error``, which is held to `tol` times the value, or times 1e-3 if that is more.
            It is exactly 0 for a neuron that every spike leaves in the same state.
        """
        (i,), lag = self._named(i=i), integer("lag", lag)
        return intervals.interval_correlation(self._control, i, lag)

    @cached_property
    def _rates(self) -> list[classes.Estimate]:
        return self._of_each_neuron(moments.rate, "rates", dense=False)

    @cached_property
    def _cv(self) -> list[classes.Estimate]:
        found = self._of_each_neuron(intervals.cv, "CVs")
        if silent := [neuron for neuron, cv in enumerate(found) if np.isnan(cv)]:
            others = f" So it is for neurons {reprlib.repr(silent[1:])}." if silent[1:] else ""
            warn(
                f"Neuron {silent[0]} never fires, so it has no CV; its entry is NaN.{others}",
                UserWarning,
            )
        return found

    def _of_each_neuron(
        self, statistic: Callable[[ErrorControl, int], T], label: str, dense: bool = True
    ) -> list[T]:
        """Return a statistic of each neuron alone, worked out once for all that are equal."""
        engine = self._control.engine
        self._control.require_room(range(len(self.population)), dense)
        ranks = engine.choices.ranks or [0] * len(self.population)
        first: dict[object, int] = {}
        own = (i if engine.wiring.is_reached(i) else x for i, x in enumerate(engine.wiring.neurons))
        keys = zip(own, ranks, strict=True)
        equals = [first.setdefault(key, neuron) for neuron, key in enumerate(keys)]
        ordered = engine.wiring.connections.largest_first(first.values())
        found = {
            neuron: statistic(self._control, neuron)
            for neuron in with_progress(ordered, len(first), label)
        }
        return [found[neuron] for neuron in equals]
