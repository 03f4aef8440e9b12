"""First-passage statistics of the leaky neuron in the diffusion limit.

Voltages appear as ``y = (V - v_rest - drive - mu) / sigma``. Every integral is scaled by
``exp(-y_th**2)`` where ``y_th`` is positive, and exponents are formed from distances, so nothing
overflows or cancels far from threshold.
"""

import reprlib
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import dawsn, erfc, erfcx

from ..model.checks import is_stated, numbers
from ..model.neurons import LIF
from ..model.slips.inputs import question_mu
from ..model.variables import synaptic_times

_PANELS, _NODES = 64, 12
_POINTS_AT_ONCE = 64
# Relative to the distance from reset to threshold: far below the round-off of the voltages.
_LEAST_SIGMA = 1e-20


class _Statistics(NamedTuple):
    rate: float | np.ndarray
    cv: float | np.ndarray
    slope: float | np.ndarray


def rate(neuron: LIF, mu: ArrayLike, sigma: ArrayLike) -> float | np.ndarray:
    """Siegert's firing rate, Hz.

    ``1 / rate = t_ref + tau_m * sqrt(pi) * integral of exp(y**2) (1 + erf y)``, from reset to
    threshold. Finite jumps and steps give other rates: use `solve` for those.

    Parameters
    ----------
    neuron : LIF
        Without a floor, `tau_syn` or adaptation. Its ``drive`` adds to `mu`.
    mu, sigma : float or array_like
        The input's moments in mV, as in `Population.from_moments`. They broadcast.

    Returns
    -------
    float or ndarray
        0 where the rate is too small for a float.
    """
    return _statistics(neuron, mu, sigma).rate


def cv(neuron: LIF, mu: ArrayLike, sigma: ArrayLike) -> float | np.ndarray:
    """The coefficient of variation of the intervals. The arguments are those of `rate`.

    ``cv**2 = 2 pi (rate tau_m)**2`` times the integral, over x from reset to threshold, of
    ``exp(x**2)`` times the integral of ``exp(y**2) (1 + erf y)**2`` up to x.
    It is NaN for a neuron that has no noise and never fires.
    """
    return _statistics(neuron, mu, sigma).cv


def correlation_slope(neuron: LIF, mu: ArrayLike, sigma: ArrayLike) -> float | np.ndarray:
    """Output over input correlation of two such neurons, for small ``c`` and long windows.

    Linear response gives ``tau_m sigma**2 (d rate / d mu)**2 / (cv**2 rate)``. For two different
    neurons, take the geometric mean of their slopes. The arguments are those of `rate`.
    It is NaN at ``sigma = 0``, where the input has no correlation.
    """
    return _statistics(neuron, mu, sigma).slope


def _statistics(neuron: LIF, mu: ArrayLike, sigma: ArrayLike) -> _Statistics:
    if not isinstance(neuron, LIF):
        raise TypeError(f"neuron must be a LIF, not {reprlib.repr(neuron)}: use solve for others.")
    if neuron.v_min is not None:
        raise ValueError(f"v_min={neuron.v_min} mV has no place in these formulas: use solve.")
    if any(synaptic_times(neuron)) or neuron.adaptation:
        raise ValueError("tau_syn and adaptation have no place in these formulas: use solve.")
    is_plain_number = not is_stated(mu) and np.ndim(mu) == 0  # a scan may well go that low
    mu, sigma = numbers("mu", mu, "mV"), numbers("sigma", sigma, "mV", minimum=0)
    try:
        mu, sigma = np.broadcast_arrays(mu, sigma)
    except ValueError:
        raise ValueError(
            f"mu has shape {mu.shape} and sigma {sigma.shape}: give shapes that broadcast."
        ) from None
    if is_plain_number and mu.size:
        question_mu([neuron], mu.ravel()[:1], sigma.max(keepdims=True).ravel())
    gap = neuron.v_th - neuron.v_reset
    noise = np.maximum(sigma, _LEAST_SIGMA * gap).reshape(-1, 1)
    top, width = (
        (neuron.v_th - neuron.v_rest - neuron.drive - mu.reshape(-1, 1)) / noise,
        gap / noise,
    )

    found = np.empty((3, mu.size))
    for first in range(0, mu.size, _POINTS_AT_ONCE):
        part = slice(first, first + _POINTS_AT_ONCE)
        found[:, part] = _integrals(top[part], width[part])
    passage, spread, gain = found.reshape(3, *mu.shape)
    top = top.reshape(mu.shape)
    scale = np.exp(-(np.maximum(top, 0) ** 2))
    interval = scale * neuron.t_ref / neuron.tau_m + np.sqrt(np.pi) * passage
    noisy, driven = sigma > 0, top < 0
    return _Statistics(
        rate=np.where(noisy | driven, 1000 / neuron.tau_m * scale / interval, 0.0)[()],
        cv=np.where(noisy, np.sqrt(2 * np.pi * spread) / interval, np.where(driven, 0, np.nan))[()],
        slope=np.where(noisy, scale / interval * gain**2 / (2 * spread), np.nan)[()],
    )


def _integrals(top: np.ndarray, width: np.ndarray) -> list[np.ndarray]:
    """The rate's integral, the CV's, and the rise of the former's integrand up to threshold."""

    def integrand(depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``exp(y**2) (1 + erf y)`` at ``y = top - depth``, as a factor and an exponent."""
        y = top - depth
        factor = np.where(y > 0, erfc(-y), erfcx(np.abs(y)))
        return factor, np.where(y > 0, -depth * (top + y), -(np.maximum(top, 0) ** 2))

    def spread(start: np.ndarray, further: np.ndarray) -> np.ndarray:
        """The CV's integrand in y, after Dawson's function has done x from ``top - start`` up."""
        depth, low = start + further, top - start
        factor, exponent = integrand(depth)
        upper = np.exp(2 * exponent + depth * (2 * top - depth)) * dawsn(top)
        lower = np.exp(2 * exponent + further * (2 * low - further)) * dawsn(low)
        return factor**2 * (upper - lower)

    def value(depth: np.ndarray) -> np.ndarray:
        factor, exponent = integrand(depth)
        return factor * np.exp(exponent)

    zero, reset = np.zeros_like(top), top - width
    inside, inside_weights = _graded_rule(top, width)
    below, below_weights = _graded_rule(reset, np.maximum(reset, 0) + 8)
    return [
        (value(inside) * inside_weights).sum(axis=1),
        (spread(inside, zero) * inside_weights + spread(width, below) * below_weights).sum(axis=1),
        (value(zero) - value(width))[:, 0],
    ]


def _graded_rule(start: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes and weights for depths up to `length`, dense in the layer next to `start`."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    unit = (np.arange(_PANELS)[:, None] + (nodes + 1) / 2).ravel() / _PANELS
    layer = 1 / (1 + 2 * np.abs(start))
    span = np.log1p(length / layer)
    depths = layer * np.expm1(span * unit)
    return depths, (depths + layer) * span * np.tile(weights, _PANELS) / (2 * _PANELS)
