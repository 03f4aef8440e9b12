"""Draws from a train, mode by mode, each given those before it."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from ... import tuning
from ..._errors import warn
from ..arguments import check_entries

# The shares of negative mass above which sampling warns, and above which it refuses.
_NOTICEABLE, _NO_DISTRIBUTION = 1e-3, 0.25


def samples(
    cores: Sequence[np.ndarray], n: int, seed: int | np.random.Generator | None
) -> np.ndarray:
    """Return `n` rows of indices from the train of `cores`."""
    if isinstance(n, bool) or not isinstance(n, Integral):
        raise TypeError(f"n must be an integer, got {n!r}.")
    if (count := int(n)) < 0:
        raise ValueError(f"n must be zero or more, got {n!r}.")
    check_entries(count * len(cores), f"A sample of {count} states", "Draw it in parts.")
    rng, found, negative = np.random.default_rng(seed), np.empty((count, len(cores)), np.int64), 0.0
    batch = max(tuning.BLOCK_ENTRIES // max(max(core.shape) for core in cores), 1)
    for rows in (found[k : k + batch] for k in range(0, count, batch)):
        rows[:], share = train_samples(cores, rng.random(rows.shape))
        negative += share * len(rows) / count
    if negative > _NO_DISTRIBUTION:
        raise ValueError("The tensor is no distribution: much of it is negative, or all is zero.")
    if negative > _NOTICEABLE:
        warn(
            f"About {negative:.2g} of the tensor's mass is negative, and was taken for zero. The "
            "draws' probabilities are off by as much. Truncate it less."
        )
    return found


def train_samples(cores: Sequence[np.ndarray], uniforms: np.ndarray) -> tuple[np.ndarray, float]:
    """Turn `uniforms` (count, modes) into indices; also return the share of negative mass met."""
    rights = [np.ones(1)]
    for core in cores[:0:-1]:
        sums = core.sum(axis=1) @ rights[-1]
        rights.append(sums / (abs(sums).max() or 1.0))
    found, negative = np.empty(uniforms.shape, np.int64), 0.0
    rows = np.ones((len(uniforms), 1))
    for mode, core in enumerate(cores):
        found[:, mode], share = _inverse_cdf(rows @ (core @ rights.pop()), uniforms[:, mode])
        before, rows, negative = rows, np.empty((len(rows), core.shape[2])), negative + share
        order = np.argsort(found[:, mode])
        for picks in np.split(order, 1 + np.flatnonzero(np.diff(found[order, mode]))):
            rows[picks] = before[picks] @ core[:, found[picks[0], mode]]
        rows /= np.maximum(abs(rows).max(axis=1, keepdims=True), 1e-300)
    return found, negative


def _inverse_cdf(weights: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, float]:
    sums = np.maximum(weights, 0).cumsum(axis=1)
    positive = sums[:, -1] / np.maximum(abs(weights).sum(axis=1), 1e-300)
    picks = np.sum(sums <= (uniforms * sums[:, -1])[:, None], axis=1)
    return picks.clip(max=weights.shape[1] - 1), float(1 - positive.mean())
