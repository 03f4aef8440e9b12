"""The law of a step's summed currents, with the right probability between any two given cuts.

A quadrature of a few hundred atoms serves smooth functions of the input. For one with narrow
features, the continuous part of the law is found on a fine grid, by the Fourier transform of the
compound Poisson sum, and only then reduced to two atoms between neighbouring cuts.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.fft
from scipy.special import ndtr

from .. import tuning
from ..model.amplitudes import Exponential
from ..model.scipy_laws import ScipyAmplitude
from ..tuning import Derived, Fitted
from . import laws
from .jumps import StepInput
from .laws import Law
from .streams import ONCE, Normal, Stream

# The least number of points of the grid, for each atom of the quota. The density counts as
# constant between two points, which misplaces the probability of a feature that is narrower.
POINTS_PER_ATOM: Fitted[int] = 100
# The widest spacing of the grid, in mean amplitudes. A probability is off by an eighth of its
# square, which is 5e-5: past that, the grid is no better than a quadrature.
_WIDEST: Derived[float] = 0.02
# The probability beyond each end of the grid, which a heavy tail would otherwise stretch.
_BEYOND = 1e-11


@lru_cache(maxsize=tuning.CACHED_ITEMS)
def law_with_cuts(
    streams: tuple[Stream, ...], cuts: tuple[float, ...], quota: int, panels: int
) -> Law | None:
    """Return the law of the shift (mV) in about so many `panels`, as maps (shift, 0).

    Panels also end at the `cuts`, and the streams of fixed weights keep `quota` atoms. It is None
    if there is a conductance, no continuous amplitude, or a tail too long for the grid.
    """
    drawn = [(x, cdf) for x in streams if (cdf := _distribution_function(x.amplitude))]
    if not drawn or any(x.reversal is not None for x in streams):
        return None
    others = tuple(x for x in streams if not _distribution_function(x.amplitude))
    whole, discrete = (StepInput.of(own, 0.0, quota).law for own in (streams, others))
    low, high = _range(whole.points[:, 0], whole.masses)
    scaled = [(x.weights[0], x.amplitude._table(quota)) for x, _ in drawn]
    smallest = min(shares @ np.abs(weight * values) for weight, (values, shares) in scaled)
    if (needed := int((high - low) / (_WIDEST * smallest))) > tuning.BLOCK_ENTRIES:
        return None
    size = scipy.fft.next_fast_len(max(POINTS_PER_ATOM * quota, needed), real=True)
    spacing = (high - low) / (size - 1)

    def transform(places: np.ndarray, masses: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft(np.bincount(places.astype(np.int64) % size, masses, size))

    # Where no continuous amplitude is drawn, the atoms of the other streams stay as they are.
    smooth, undrawn = np.ones(size // 2 + 1, complex), 1.0
    for (stream, cdf), (weight, table) in zip(drawn, scaled, strict=True):
        ends = np.sort(_range(*table) * weight) / spacing
        places = np.arange(max(np.floor(ends[0]), -size), min(np.ceil(ends[1]), size) + 1)
        edges = np.append(places - 0.5, places[-1] + 0.5) * spacing / weight
        masses = np.abs(np.diff(cdf(edges)))
        single = transform(places, masses / masses.sum())
        smooth *= single if stream.events == ONCE else np.exp(stream.events * (single - 1))
        undrawn *= 0.0 if stream.events == ONCE else np.exp(-stream.events)
    places, rests = np.divmod((discrete.points[:, 0] - low) / spacing, 1.0)
    shares = np.tile(discrete.masses, 2) * np.append(1 - rests, rests)
    masses = scipy.fft.irfft(
        (smooth - undrawn) * transform(np.r_[places, places + 1], shares), size
    )

    edges = low + spacing * (np.arange(size + 1) - 0.5)
    finer = np.union1d(edges, [cut for cut in cuts if low < cut < high])
    masses = np.diff(np.interp(finer, edges, np.append(0.0, np.cumsum(masses))))
    pieces = Law((finer[1:] + finer[:-1])[masses > 0, None] / 2, masses[masses > 0])
    ends = np.union1d(laws.panel_edges(whole.points[:, 0], whole.masses, panels), cuts)
    points, masses = laws.in_panels(pieces, ends)
    points = np.vstack([np.pad(points, ((0, 0), (0, 1))), discrete.points])
    return laws.distinct(laws.pruned(points, np.append(masses, undrawn * discrete.masses)))[0]


def _range(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return a range that leaves out less than `_BEYOND` of these atoms' law at each end."""
    order = np.argsort(values)
    values, masses = values[order], masses[order]
    first, last = (np.argmax(np.cumsum(x) > _BEYOND) for x in (masses, masses[::-1]))
    ends = values[[first, -1 - last]]
    return ends + 0.05 * np.ptp(ends) * np.array([-1, 1])  # atoms stop short of a law's ends


def _distribution_function(amplitude: object) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return that of a continuous amplitude, up to its sign and a constant; else None."""
    if isinstance(amplitude, Normal):
        return ndtr
    if isinstance(amplitude, Exponential):
        return lambda x: np.exp(-np.maximum(x / amplitude.mean, 0.0))
    if isinstance(amplitude, ScipyAmplitude):
        functions, shift = amplitude._functions()
        return functions.cdf if shift is None else None
    return None
