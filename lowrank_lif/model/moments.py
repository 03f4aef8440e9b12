"""From the mean, size and correlation of the input to sources that have them.

Jumps of ``h`` and ``-g h`` that give a variance ``v`` per unit time can give any mean from
``-v / (g h)`` (inhibition alone) to ``v / h`` (excitation alone). All limits on Poisson
sources follow from that.
"""

import math

import numpy as np
import scipy.linalg

from .checks import Stated
from .sources import Poisson, WhiteNoise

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


def white_noise_from_moments(
    mu: np.ndarray, sigma: np.ndarray, c: np.ndarray, has_unit: bool
) -> list[WhiteNoise]:
    """The shared noise, then each neuron's own with its mean. `c` is one number, or a matrix.

    `has_unit` tells whether `sigma` came with its unit, which the sources then remember.
    """
    marked = Stated if has_unit else float
    if c.ndim or c < 0:
        own, loadings = common_factors(_correlation_matrix(c, len(mu)))
    else:
        own, loadings = max(1 - float(c), 0.0), np.full((1, len(mu)), min(float(c), 1.0) ** 0.5)
    sources = []
    for shared in loadings * sigma:
        if len(targets := np.flatnonzero(shared)):
            sizes = list(map(marked, shared[targets]))
            sources.append(WhiteNoise(sizes if np.ptp(sizes) else sizes[0], tuple(targets)))
    private = enumerate(zip(own**0.5 * sigma, mu, strict=True))
    return sources + [
        WhiteNoise(marked(size), k, marked(mean)) for k, (size, mean) in private if size or mean
    ]


def common_factors(correlations: np.ndarray) -> tuple[float, np.ndarray]:
    """Split a correlation matrix into ``own * I + L.T @ L``, with the largest `own` share.

    L is a pivoted Cholesky factor, whose rows do not join neurons that are independent.
    """
    own = float(np.linalg.eigvalsh(correlations)[0])
    own = round(own, 13) if own > _ROUND_OFF else 0.0
    rest = correlations - own * np.eye(len(correlations))
    packed, pivots, rank, _ = scipy.linalg.lapack.dpstrf(rest, tol=10 * _ROUND_OFF)
    rank *= rest.max() > 10 * _ROUND_OFF
    return own, np.triu(packed[:rank])[:, np.argsort(pivots)].round(12) + 0.0


def _correlation_matrix(c: np.ndarray, count: int) -> np.ndarray:
    if not c.ndim:
        if 1 + c * (count - 1) < -_ROUND_OFF:
            raise ValueError(
                f"c={float(c)} is not possible for every pair of {count} neurons: the least is "
                f"{-1 / (count - 1):.6g}."
            )
        return np.where(np.eye(count, dtype=bool), 1.0, c)
    if c.shape != (count, count):
        raise ValueError(f"c has shape {c.shape}: give one number, or a {count} × {count} matrix.")
    # The margin covers a matrix that went through single precision.
    if np.abs(c - c.T).max() > 1e-6 or np.abs(c.diagonal() - 1).max() > 1e-6:
        raise ValueError("c is no correlation matrix: make it symmetric, with 1 on its diagonal.")
    c = np.where(np.eye(count, dtype=bool), 1.0, (c + c.T) / 2)
    if (least := np.linalg.eigvalsh(c)[0]) < -1e-6:
        raise ValueError(
            f"c is no correlation matrix, as it has the negative eigenvalue {least:.3g}: no noise "
            "has all these correlations at once. Weaken some of them."
        )
    return c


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
            f"neurons' means. The largest feasible c is {shown:g}; a smaller h allows more, "
            "and white noise (h=0) any."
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
            f"{smaller_h}take h=0 for white noise, or give the mean as the neuron's constant drive."
        )
