"""From the mean, size and correlation of the input to Poisson sources that have them.

Jumps of ``h`` and ``-g h`` that give a variance ``v`` per unit time can give any mean from
``-v / (g h)`` (inhibition alone) to ``v / h`` (excitation alone). All limits here follow from that.
"""

import math

import numpy as np

from .sources import Poisson

_ROUND_OFF = 1e-12


def sources_from_moments(
    tau_m: np.ndarray, mu: np.ndarray, sigma: np.ndarray, c: float, h: float, g: float
) -> list[Poisson]:
    """Shared excitation and inhibition, then each neuron's own. Silent sources are left out."""
    _check_moments(mu, sigma, h, g)
    driven = np.flatnonzero(sigma > 0)
    if not driven.size:
        return []
    seconds = tau_m[driven] / 1000
    mean, variance = mu[driven] / seconds, sigma[driven] ** 2 / seconds
    # Relative to the noisiest neuron, so that no shared jump exceeds h or g h.
    scale = np.sqrt(variance / variance.max())
    shared_mean = _least_shared_mean(mean / scale, variance / scale, c, h, g)

    jumps = (h, -g * h)
    shared = _rates(shared_mean, c, variance.max(), h, g)
    sources = [
        Poisson(rate, jump if np.all(scale == 1) else jump * scale, tuple(driven))
        for rate, jump in zip(shared, jumps, strict=True)
    ]
    for k, target in enumerate(driven):
        private = _rates(mean[k] - scale[k] * shared_mean, 1 - c, variance[k], h, g)
        sources += [Poisson(*pair, (target,)) for pair in zip(private, jumps, strict=True)]
    return [source for source in sources if source.rate > 0]


def _rates(mean: float, share: float, variance: float, h: float, g: float) -> list[float]:
    """The excitatory and inhibitory rates that give `mean` and a `share` of `variance`."""
    parts = [share * variance + g * h * mean, share * variance - h * mean]
    excitatory, inhibitory = (
        part / (h**2 * (1 + g)) if share and part > _ROUND_OFF * variance else 0.0 for part in parts
    )
    return [excitatory, inhibitory / g]


def _least_shared_mean(
    mean: np.ndarray, variance: np.ndarray, c: float, h: float, g: float
) -> float:
    """The shared mean nearest to 0 that leaves each neuron a mean that its own sources can give.

    `mean` and `variance` are divided by each neuron's scale of the shared weights.
    """
    up, down = variance / h, variance / (g * h)
    # The private sources of two neurons have to make up the difference of their means.
    largest = 1 - _largest_difference(mean, up, down)
    if c > largest + _ROUND_OFF:
        shown = max(math.floor((largest + _ROUND_OFF) * 1e6) / 1e6, 0)
        raise ValueError(
            f"c={c} leaves too little private input to make up the difference between the "
            f"neurons' means. The largest feasible c is {shown:g}; a smaller h allows more."
        )
    lowest, highest = np.max(mean - (1 - c) * up), np.min(mean + (1 - c) * down)
    return float(min(max(0.0, lowest), highest))


def _largest_difference(mean: np.ndarray, up: np.ndarray, down: np.ndarray) -> float:
    """The largest ``(mean[i] - mean[j]) / (up[i] + down[j])``, by Dinkelbach's iteration."""
    largest = 0.0
    while True:
        i, j = np.argmax(mean - largest * up), np.argmin(mean + largest * down)
        if not (ratio := (mean[i] - mean[j]) / (up[i] + down[j])) > largest:
            return largest
        largest = ratio


def _check_moments(mu: np.ndarray, sigma: np.ndarray, h: float, g: float) -> None:
    needed = np.maximum(h * mu, -g * h * mu)
    for k in np.flatnonzero(sigma**2 < needed * (1 - _ROUND_OFF)):
        smaller_h = f"lower h to {h * sigma[k] ** 2 / needed[k]:.6g} mV or less, " * bool(sigma[k])
        raise ValueError(
            f"No positive rates give mu={mu[k]} mV and sigma={sigma[k]} mV (neuron {k}) with "
            f"jumps of h={h} mV and g={g}. Raise sigma above {math.sqrt(needed[k]):.6g} mV, "
            f"{smaller_h}or give the mean as the neuron's constant drive."
        )
