"""The solver's statistics, estimated from spike trains."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._optional import require
from ..._progress import methods_show_progress, status
from ...model.checks import floor_steps, frequency_list, index, number, whole_steps
from ...results.classes import (
    ConditionalRate,
    CorrelationMatrix,
    Covariance,
    Estimate,
    Intervals,
    Spectrum,
    SpikeCounts,
    ThirdCumulant,
    ThirdMoment,
)
from . import coincidences, counts, intervals, periodogram
from .binning import bin_trials
from .recording import JackknifeEstimate, Recording, one_for_each
from .spike_formats import read_trials

if TYPE_CHECKING:
    from neo import SpikeTrain

_SEGMENT = 1000.0  # ms; far longer than neurons usually remember
_LEAST_SEGMENTS = 16  # fewer would bias the lowest frequencies, as the mean rate is taken out


@methods_show_progress
class SpikeTrains:
    """Spike trains recorded together, with estimators that mirror the solver's statistics.

    The trains are taken as stationary. Every ``error`` is a standard error, by the jackknife over
    32 blocks of the record: it holds if a block is much longer than the trains' correlation time.
    A value that the spikes do not define, such as the CV of a silent neuron, is NaN.

    Parameters
    ----------
    trains : sequence, dict, table or recorder
        One Neo train or array a neuron: in a list, a pandas Series, or a dict by neuron. Or a table
        of ``"senders"`` and ``"times"``, or of ``"sender"`` and ``"time_ms"``. Or NEST's
        ``spike_recorder``, Brian 2's ``SpikeMonitor`` or pynapple's ``TsGroup``. Times are in ms
        unless they carry a unit, and in any order.
    dt : float
        The width of a bin, ms. Bin k covers ``t_start + [k, k + 1) * dt``. Spikes after the last
        whole bin, or at `t_stop` itself, are left out, as Elephant leaves them out. `cv`,
        `intervals` and `spectrum` use the times as given, and not their bins.
    t_start, t_stop : float, optional
        The span, ms. By default that of the Neo trains, recorder, monitor or group. Other trains
        start at 0 and need `t_stop`. A `t_start` that is given drops the spikes before it, as
        those of a transient.
    neurons : sequence or nest.NodeCollection, optional
        The keys, index labels, senders or positions of the neurons to take, in the order wanted.
        It alone can tell of a sender that never fired. By default all: as given, but senders and
        a dict's whole-number keys ascending.

    Warns
    -----
    UserWarning
        If the data look like something else: seconds, sample numbers, a raster, rows of
        (sender, time), or duplicates; or if the span seems wider than the recording.
    """

    # A simulation's spikes lie on its steps, and its neurons go by their positions.
    _finer: Recording | None = None
    _labels: tuple[Hashable, ...] | None = None

    def __init__(
        self,
        trains: object,
        *,
        dt: float,
        t_start: float | None = None,
        t_stop: float | None = None,
        neurons: Iterable[object] | None = None,
    ) -> None:
        self._read([trains], dt, t_start, t_stop, neurons)

    @classmethod
    def from_trials(
        cls,
        trials: Iterable[object],
        *,
        dt: float,
        t_start: float | None = None,
        t_stop: float | None = None,
        neurons: Iterable[object] | None = None,
    ) -> Self:
        """Pool trials of one length, each as `SpikeTrains` takes it and as `to_neo` returns it."""
        pooled = cls.__new__(cls)
        pooled._read(trials, dt, t_start, t_stop, neurons)
        return pooled

    @status("SpikeTrains")
    def _read(
        self,
        trials: object,
        dt: float,
        t_start: float | None,
        t_stop: float | None,
        neurons: object,
    ) -> None:
        self._labels, found = read_trials(trials, neurons)
        self._record, self._finer = bin_trials(found, dt, t_start, t_stop)

    def __len__(self) -> int:
        return len(self._record.spikes)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self)} neurons; {self.duration / 1000:g} s in "
            f"{self.trials} trials; {sum(map(len, self._record.spikes))} spikes>"
        )

    @property
    def dt(self) -> float:
        """The width of a step, ms."""
        return self._record.dt

    @property
    def neurons(self) -> tuple[Hashable, ...]:
        """Each neuron's key, sender or position in what was given. Statistics count them from 0."""
        return self._labels or tuple(range(len(self)))

    @property
    def trials(self) -> int:
        """The number of trials."""
        return self._record.trials

    @property
    def duration(self) -> float:
        """The recorded time of all trials together, ms."""
        return self.trials * self._record.steps * self.dt

    @property
    def rates(self) -> np.ndarray:
        """The firing rate of each neuron, Hz."""
        return one_for_each(self._rates)

    @property
    def rates_error(self) -> np.ndarray:
        """The standard errors of `rates`, Hz."""
        return np.array([rate.error for rate in self._rates])

    @property
    def cv(self) -> np.ndarray:
        """The coefficient of variation of each neuron's intervals.

        It is corrected for the long intervals that the ends of a trial cut off. Beyond half a
        trial, their distribution is taken as exponential.
        """
        return one_for_each(self._cv)

    @property
    def cv_error(self) -> np.ndarray:
        """The standard errors of `cv`."""
        return np.array([cv.error for cv in self._cv])

    def covariance(
        self, i: int, j: int, max_lag: float = 50.0, *, bin_width: float | None = None
    ) -> Covariance:
        """``<S_i(t + lag) S_j(t)> - r_i r_j`` in Hz², for lags up to `max_lag` ms either way.

        A positive lag means that `i` fires later. Each lag is normalised by the time in which it
        could be seen, so the ends of trials cause no bias. With a `bin_width` (ms, a multiple of
        `dt`), it is that of the trains in such bins. ``synchrony`` is always that within `dt`.
        """
        i, j = self._neurons(i=i, j=j)
        binned = self._record
        if bin_width is not None:
            binned = binned.coarsened(self._width("bin_width", bin_width))
        reach, lags = self._lags(binned, max_lag, 1)
        found = coincidences.covariance(binned, i, j, reach)
        synchrony = coincidences.synchrony(self._record, i, j)
        return found.as_result(Covariance, neurons=(i, j), lags=lags, synchrony=synchrony)

    def conditional_rate(self, i: int, j: int, max_lag: float = 50.0) -> ConditionalRate:
        """The rate of neuron `i` in Hz, at lags up to `max_lag` ms from a spike of `j`."""
        i, j = self._neurons(i=i, j=j)
        reach, lags = self._lags(self._record, max_lag, 1)
        found = coincidences.conditional_rate(self._record, i, j, reach)
        return found.as_result(ConditionalRate, neurons=(i, j), lags=lags)

    def spectrum(
        self, i: int, j: int, frequencies: ArrayLike, *, window: float | None = None
    ) -> Spectrum:
        """The cross spectrum in Hz, or if ``i == j`` the power, as `State.spectrum` defines it.

        It is Welch's estimate, which smooths the spectrum over about ``1500 / window`` Hz.

        Parameters
        ----------
        i, j : int
        frequencies : array_like
            In Hz, up to the Nyquist frequency ``500 / dt``.
        window : float, optional
            The length of the Hann segments, ms. A longer one resolves sharper peaks, and a shorter
            one has smaller errors. By default 1 s, or less if the record is short.
        """
        i, j = self._neurons(i=i, j=j)
        frequencies, steps = frequency_list(frequencies, self.dt), self._record.steps
        if window is None:
            usual = min(round(_SEGMENT / self.dt), self.trials * steps // _LEAST_SEGMENTS)
            length = min(max(usual, 4), steps)
        else:
            length = self._width("window", window)
        if length < 4:
            raise ValueError(
                f"A spectrum needs a window of at least 4 bins, not {length}: take a smaller dt."
            )
        fine = self._timing
        length = length // 2 * 2 * (fine.steps // steps)
        found = periodogram.spectrum(fine, i, j, frequencies, length)
        return found.as_result(Spectrum, neurons=(i, j), frequencies=frequencies)

    def third_moment(self, i: int, j: int, k: int, max_lag: float = 10.0) -> ThirdMoment:
        """``<S_i(t + lag_1) S_j(t + lag_2) S_k(t)>`` in Hz³, for lags up to `max_lag` ms.

        Indices may repeat; a spike then also meets itself.
        """
        neurons = self._neurons(i=i, j=j, k=k)
        reach, lags = self._lags(self._record, max_lag, 2)
        found = coincidences.third_moment(self._record, neurons, reach)
        return found.as_result(ThirdMoment, neurons=neurons, lags=lags)

    def third_cumulant(self, i: int, j: int, k: int, max_lag: float = 10.0) -> ThirdCumulant:
        """`third_moment` less what rates and covariances explain, in Hz³."""
        neurons = self._neurons(i=i, j=j, k=k)
        reach, lags = self._lags(self._record, max_lag, 2)
        found = coincidences.third_cumulant(self._record, neurons, reach)
        return found.as_result(ThirdCumulant, neurons=neurons, lags=lags)

    def correlation(self, i: int, j: int, window: float) -> Estimate:
        """The correlation of spike counts in `window` ms, as a float that carries ``error``."""
        i, j = self._neurons(i=i, j=j)
        return counts.correlation(self._record, i, j, self._width("window", window)).as_number()

    def correlation_matrix(self, window: float) -> CorrelationMatrix:
        """`correlation` for all pairs; NaN for a neuron whose count does not vary."""
        found = counts.correlation_matrix(self._record, self._width("window", window))
        return found.as_result(CorrelationMatrix, neurons=tuple(range(len(self))))

    def fano_factor(self, i: int, window: float) -> Estimate:
        """Variance over mean of the count in `window` ms, as a float that carries ``error``."""
        (i,) = self._neurons(i=i)
        return counts.fano_factor(self._record, i, self._width("window", window)).as_number()

    def spike_counts(self, window: float) -> SpikeCounts:
        """The distribution of all neurons' summed count in `window` ms, up to the largest seen."""
        neurons, width = tuple(range(len(self))), self._width("window", window)
        found = counts.distribution(self._record, neurons, width)
        return found.as_result(SpikeCounts, neurons=neurons, window=width * self.dt)

    def intervals(
        self, i: int, max_interval: float | None = None, *, bin_width: float | None = None
    ) -> Intervals:
        """The density of neuron `i`'s intervals in 1/ms, at ``dt, 2 dt, ...``.

        With a `bin_width` (ms, a multiple of `dt`), it is at the multiples of that. It ends at
        `max_interval` ms, or at the longest interval seen within half a trial. Longer ones count
        toward the normalisation, and so do those under half a bin.
        """
        (i,), longest = self._neurons(i=i), None
        width = 1 if bin_width is None else self._width("bin_width", bin_width)
        if max_interval is not None:
            max_interval = number("max_interval", max_interval, "ms", minimum=width * self.dt)
            longest = int(floor_steps(max_interval, width * self.dt))
            self._require_fit(
                "max_interval", max_interval, longest * width, self._record.steps // 2
            )
        fine = self._timing
        found = intervals.density(fine, i, longest, width * (fine.steps // self._record.steps))
        times = np.arange(1, len(found.values) + 1) * width * self.dt
        return found.as_result(Intervals, neurons=(i,), times=times)

    def spike_times(self, i: int) -> list[np.ndarray]:
        """Neuron `i`'s spikes, one array a trial: the start of each spike's step, ms from 0."""
        (i,) = self._neurons(i=i)
        spikes, steps = self._record.spikes[i], self._record.steps
        cuts = spikes.searchsorted(np.arange(1, self.trials) * steps)
        return np.split(spikes % steps * self.dt, cuts)

    def to_neo(self) -> list[list[SpikeTrain]]:
        """`spike_times` as ``neo.SpikeTrain`` objects, indexed ``[trial][neuron]``."""
        neo, t_stop = require("neo", "neo"), self.duration / self.trials
        by_trial = zip(*(self.spike_times(i) for i in range(len(self))), strict=True)
        return [
            [
                neo.SpikeTrain(times, units="ms", t_stop=t_stop, trial=trial, neuron=neuron)
                for neuron, times in enumerate(neurons)
            ]
            for trial, neurons in enumerate(by_trial)
        ]

    @property
    def _timing(self) -> Recording:
        """The record that keeps the times as they were given."""
        return self._finer or self._record

    @cached_property
    def _rates(self) -> list[JackknifeEstimate]:
        return [coincidences.rate(self._record, i) for i in range(len(self))]

    @cached_property
    def _cv(self) -> list[JackknifeEstimate]:
        return [intervals.cv(self._timing, i) for i in range(len(self))]

    def _neurons(self, **given: int) -> tuple[int, ...]:
        return tuple(index(name, value, len(self)) for name, value in given.items())

    def _lags(self, record: Recording, max_lag: float, axes: int) -> tuple[int, np.ndarray]:
        max_lag = number("max_lag", max_lag, "ms", minimum=0)
        reach, width = int(floor_steps(max_lag, record.dt)), round(record.dt / self.dt)
        self._require_fit("max_lag", max_lag, reach * width, (record.steps - 1) // axes * width)
        coincidences.require_room(record, reach, axes)
        return reach, np.arange(-reach, reach + 1) * width * self.dt

    def _width(self, name: str, window: float) -> int:
        window = number(name, window, "ms", above=0)
        width = whole_steps(name, window, self.dt)
        self._require_fit(name, window, width, self._record.steps // (1 + (self.trials == 1)))
        return width

    def _require_fit(self, name: str, value: float, steps: int, most: int) -> None:
        if steps > most:
            raise ValueError(
                f"{name}={value} ms is too long for trials of {self._record.steps * self.dt:g} ms: "
                f"give at most {most * self.dt:g} ms, or record longer trials (in simulate, a "
                "longer duration or fewer trials)."
            )
