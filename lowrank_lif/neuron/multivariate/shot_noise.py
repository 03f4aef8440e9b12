"""The stationary law of a synaptic variable, as far as its cells depend on it.

It is shot noise: the sum over past steps of their events, each times what is left of it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_laguerre

from ...inputs.laws import NEGLIGIBLE
from ...inputs.streams import ONCE, AtMostOne, Stream, amplitudes

_AGES, _SPANS = roots_laguerre(12)


class Extent(NamedTuple):
    """Where a further variable lies, in its own unit.

    `jump` is the size of one event, and `idle` the share of the time that none is recent.
    """

    low: float
    high: float
    mean: float
    spread: float
    jump: float
    idle: float


def shot_noise(
    streams: tuple[Stream, ...], ratio: float, is_fed: bool, rarity: float, power: int = 0
) -> Extent:
    """Return the extent that is left with a probability below exp(−`rarity`), by Chernoff's bound.

    `ratio` is dt over tau. A variable `is_fed` if it is an alpha synapse, which events reach late.
    The extent also holds all but that share of the moment of order `power`.
    """
    white = [stream for stream in streams if stream.events == ONCE]
    streams = tuple(stream for stream in streams if stream.events != ONCE)
    kinds = [np.zeros((2, 1))]
    for stream in streams:
        values, shares = amplitudes(stream.amplitude, 64)
        kinds.append(np.array([stream.weights[0] * values, stream.events * shares]))
    sizes, rates = np.hstack(kinds)
    if ratio > 0.2:
        ages, counts = min(ratio, 1e3) * np.arange(int(20 / ratio) + 2), 1.0
    else:  # a quadrature stands for the many steps
        ages, counts = _AGES, _SPANS * np.exp(_AGES) / ratio
    left = np.exp(-ages) * (ages if is_fed else 1.0)
    effects, weights = np.outer(sizes, left).ravel(), np.outer(rates, counts + 0 * ages).ravel()
    # A constant leaves no spread to hide the error of that quadrature in.
    lost = -np.expm1(-ratio)
    held = (ratio * (1 - lost) / lost if is_fed else 1.0) / lost
    steady = float(held * sum(x.weights[0] for x in white if not x.amplitude))
    gaussian = sum(x.weights[0] ** 2 for x in white if x.amplitude) * np.sum(counts * left**2)
    mean, variance = steady + weights @ effects, gaussian + weights @ effects**2
    if not variance > 1e-24:
        return Extent(steady - 1e-9, steady + 1e-9, steady, 1e-9, 1e-9, 0.0)
    jump = float(np.sqrt(rates @ sizes**4 / (rates @ sizes**2 + 1e-300)) * left.max())
    tilts = np.geomspace(0.03, 30.0, 24) / max(np.sqrt(variance), 0.3 * jump)
    # An event that is rare may still make up much of a moment.
    weighed = rates / min(ratio, 1.0) * (np.abs(sizes) / np.sqrt(variance)) ** power
    peaks = sizes[(weighed > np.exp(-rarity)) & (rates > NEGLIGIBLE)] * np.exp(-1.0 * is_fed)
    usual_sizes, ends = sizes[rates > 1e-3 * rates.max()], []
    for sign in (-1.0, 1.0):
        growth = np.expm1(np.minimum(sign * np.outer(tilts, effects), 100.0)) @ weights
        bound = float(np.min((growth + 0.5 * gaussian * tilts**2 + rarity) / tilts))
        # However rare its events are in time, one of each usual size must fit.
        fits = sign * usual_sizes * left.max()
        if power:  # on top of the usual values
            usual = sign * (mean - steady) + np.sqrt(2 * rarity * variance)
            fits = np.append(fits, sign * peaks + usual)
        has_side = gaussian or (sign * sizes > 0).any()
        reach = max(bound, 1.02 * max(fits, default=0)) if has_side else min(bound, 0.0)
        ends.append(steady + sign * reach)
    # Cells as wide as a rare event would leave the bulk's ripples all over the tail. The spike of a
    # synapse is rare too, but it is what a circuit's statistics ask about.
    if power or not any(isinstance(stream.events, AtMostOne) for stream in streams):
        jump = min(jump, float(np.abs(usual_sizes).max(initial=0.0)))
    idle = float(np.exp(-rates[sizes != 0].sum() * (1 + (3 if is_fed else 2) / ratio)))
    low, high = ends
    return Extent(low, high, float(mean), float(np.sqrt(variance)), jump, idle * (not white))
