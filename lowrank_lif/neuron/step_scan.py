"""Where a `MarkovNeuron`'s matrix changes too quickly with its input for a quadrature to follow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import tuning
from ..inputs.jumps import ATOMS
from ..inputs.laws import ROUND_OFF, Law, panel_edges
from ..model.markov import MarkovNeuron
from ..tuning import Fitted, Limit

# A scan calls `step` at most and at least so often. In between, it reads about so many entries.
_MOST_CALLS: Limit[int] = 2**14
_FEWEST_CALLS: Limit[int] = 2**8
_ENTRIES: Limit[int] = 2**23
# A panel is halved if it may spoil this share of an entry of the mean transition matrix. A fainter
# feature is left to the plain quadrature, whose levels may all miss it.
FAINTEST_FEATURE: Fitted[float] = 1e-5


class Features(NamedTuple):
    """`cuts` (mV) between which the matrix is smooth, and its change at each discontinuity."""

    cuts: np.ndarray
    discontinuities: dict[float, np.ndarray]


def scan(model: MarkovNeuron, law: Law, step: Callable[[float], np.ndarray]) -> Features:
    """Look for sharp features over the range of `law`, most closely where that is dense.

    `step` gives the model's checked transition matrix for an input. A smooth one has no features.
    """
    order = np.argsort(law.points[:, 0])
    values, masses = law.points[order, 0], law.masses[order]
    count = 2 ** int(np.log2(np.clip(_ENTRIES / model._size**2, _FEWEST_CALLS, _MOST_CALLS)))
    inputs = panel_edges(values, masses, count)
    entries = model._sketches(inputs)
    below = np.interp(inputs, values, np.cumsum(masses) - masses / 2)
    entries /= np.abs(np.gradient(below) @ entries) + tuning.SILENT

    # The first panels are about as many as the atoms of the input's quadrature.
    width = max(count // 2 ** int(np.log2(ATOMS)), 4)
    starts, cuts = np.arange(0, count, width), []
    shares = np.repeat(np.diff(below[::width]), width)
    while width >= 4 and len(starts):
        panels = starts[:, None] + np.arange(width + 1)
        errors = shares[starts] * _off_parabola(inputs[panels], entries[panels])
        worst = np.argsort(-errors)[:ATOMS]
        starts, width = starts[worst[errors[worst] > FAINTEST_FEATURE]], width // 2
        starts = np.append(starts, starts + width)
        cuts += [*inputs[starts], *inputs[starts + width]]
    found: dict[float, np.ndarray] = {}
    for k in np.append(starts, starts + 1):
        found |= _discontinuity(step, float(inputs[k]), float(inputs[k + 1]))
    return Features(np.unique([*cuts, *found]), found)


def _off_parabola(inputs: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Return how far `entries` (panels, points, count) are from a parabola in `inputs`."""
    places = (inputs - inputs[:, :1]) / (inputs[:, -1:] - inputs[:, :1] + ROUND_OFF)
    basis = np.linalg.qr(places[..., None] ** np.arange(3))[0]
    return np.abs(entries - basis @ (basis.swapaxes(1, 2) @ entries)).max(axis=(1, 2))


def _discontinuity(
    step: Callable[[float], np.ndarray], low: float, high: float
) -> dict[float, np.ndarray]:
    """Bisect for an input at which the matrix changes at once; return it, with that change."""
    while high - low > 0.1 * ROUND_OFF * max(1.0, 1e-4 * abs(high)):
        middle = 0.5 * (low + high)
        first, second = (abs(step(x) - step(middle)).sum() for x in (low, high))
        if 3 * min(first, second) >= max(first, second):  # both halves change alike
            return {}
        low, high = (low, middle) if first > second else (middle, high)
    return {high: step(high) - step(low)}
