"""Where the voltage drifts in one step, and back."""

from collections.abc import Callable

import numpy as np

from ..._errors import AccuracyError
from ...model.neurons import LIF, VoltageModel

_MAX_SUBSTEPS = 5000
_PIECES = 12
_BATCH = 256  # so many voltages take hardly longer to integrate than one


class Flow:
    """The flow over `dt` of the voltages from `lowest` to `highest`, as a monotone table.

    That is the threshold by default. Beyond `ceiling` a spike is certain, so the flow is followed
    no further. `accuracy` bounds the table's error, as an error of the drift in mV. It is relative
    where the drift is below 1 mV, and where it is above that and still growing.
    """

    def __init__(
        self,
        model: VoltageModel,
        dt: float,
        lowest: float,
        ceiling: float,
        accuracy: float,
        highest: float | None = None,
    ) -> None:
        time, highest = dt / model.tau_m, model.v_th if highest is None else highest
        if isinstance(model, LIF):
            self._starts = np.array([lowest, highest])
            self._ends = self._starts - np.expm1(-time) * model._drift(self._starts)
            return

        def drift(v: np.ndarray) -> np.ndarray:
            return model._drift(np.minimum(v, ceiling))

        def advance(v: np.ndarray) -> np.ndarray:
            return _integrate(drift, v, time, ceiling, 0.1 * accuracy * time)

        self._starts, self._ends = _tabulate(advance, lowest, highest, accuracy, time)

    def __call__(self, voltages: np.ndarray | float) -> np.ndarray:
        """Return where `voltages` are one step later."""
        return np.asarray(np.interp(voltages, self._starts, self._ends))

    def inverse(self, voltages: np.ndarray | float) -> np.ndarray:
        """Return where `voltages` were one step earlier, clipped to the table's range."""
        return np.asarray(np.interp(voltages, self._ends, self._starts))


def _tabulate(
    advance: Callable[[np.ndarray], np.ndarray],
    lowest: float,
    highest: float,
    accuracy: float,
    time: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Subdivide until straight lines between the entries miss the drift by under `accuracy`."""
    starts = np.linspace(lowest, highest, 1025)
    ends = advance(starts)
    # Without a resting point, the time to threshold needs the drift to a relative accuracy.
    least_drift = 1e-7 if np.min(ends - starts) > -1e-3 * time else 1.0
    while len(starts) < 200_000:
        moves = ends - starts
        allowed = accuracy * np.clip(np.abs(moves[1:]), least_drift * time, time)
        # On the way up to a spike, little time is spent, and only a relative error matters.
        allowed *= np.maximum(moves[:-1] * (np.diff(moves) > 0) / time, 1.0)
        widths, slopes = np.diff(starts), np.diff(ends) / np.diff(starts)
        turns = np.abs(np.diff(slopes, prepend=slopes[0], append=slopes[-1]))
        # Where the graph is steep, what counts is the error of the inverse.
        misses = widths * np.maximum(turns[1:], turns[:-1]) / (8 * np.maximum(slopes, 1.0))
        (bent,) = np.nonzero((misses > allowed) & (widths > 1e-7))
        if not len(bent):
            break
        pieces = max(_PIECES, _BATCH // len(bent))
        new = (starts[bent, None] + widths[bent, None] * np.arange(1, pieces) / pieces).ravel()
        places = np.repeat(bent + 1, pieces - 1)
        starts, ends = np.insert(starts, places, new), np.insert(ends, places, advance(new))
    return starts, np.maximum.accumulate(ends)


def runge_kutta(
    slopes: Callable[[np.ndarray], np.ndarray], state: np.ndarray, h: np.ndarray, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `state` after two half steps, and what they miss, as judged by one whole step `h`.

    `first` has the slopes at `state`.
    """

    def stepped(x: np.ndarray, h: np.ndarray, slope: np.ndarray) -> np.ndarray:
        second = slopes(x + 0.5 * h * slope)
        third = slopes(x + 0.5 * h * second)
        return x + h / 6 * (slope + 2 * (second + third) + slopes(x + h * third))

    half = stepped(state, h / 2, first)
    fine = stepped(half, h / 2, slopes(half))
    return fine, (fine - stepped(state, h, first)) / 15


def _integrate(
    drift: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    time: float,
    ceiling: float,
    allowed: float,
) -> np.ndarray:
    """Run Runge–Kutta with a step size of its own for each voltage.

    SciPy's solvers share one step among all components, which every escaping voltage would stall.
    """
    voltages, left, steps = start.copy(), np.full(len(start), time), np.full(len(start), time)
    for _ in range(_MAX_SUBSTEPS):
        (going,) = np.nonzero((left > 0) & (voltages < ceiling))
        if not len(going):
            return np.minimum(voltages, ceiling)
        v = voltages[going]
        slope = drift(v)
        reach = 1.0 + 0.1 * (ceiling - v)
        h = np.minimum(np.minimum(steps[going], left[going]), reach / (np.abs(slope) + 1e-200))
        fine, miss = runge_kutta(drift, v, h, slope)
        # On a steep rise, what counts is the error in time.
        ratio = np.abs(miss) / (max(allowed, 1e-12) * (1 + np.abs(slope) * time))
        good = ratio <= 1
        voltages[going[good]] = (fine + miss)[good]
        left[going[good]] -= h[good]
        steps[going] = h * np.clip(0.8 * (ratio + 1e-10) ** -0.2, 0.1, 4.0)
    raise AccuracyError(
        f"The drift could not be integrated over one step from V = {start[going[0]]:g} mV. "
        "It may be too stiff, or discontinuous there; smooth it, or take a smaller dt."
    )
