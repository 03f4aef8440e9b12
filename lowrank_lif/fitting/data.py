"""The data of a fit: their errors, and what those do to its parameters.

A count's error grows with the count. Weighing each bin of a histogram by its own error therefore
favours those that came out low, and pulls a fit down by about one count a bin. Where that could
show, each bin gets the error that a count of its predicted size has (quasi-likelihood).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..reference.estimators.spike_trains import SpikeTrains
from ..results.classes import Result, Spectrum, SpikeCounts
from ..results.scatter import Scatter, scatter_of
from ..tuning import Fitted
from .parts import (
    DataPart,
    Measure,
    as_real,
    differ,
    is_usual,
    joined,
    parts_of,
    require_same_keys,
    slices,
)
from .recordings import measured

# A bin's predicted variance is at least this share of its curve's mean variance. With 0, a stray
# count where none is predicted would dominate the fit. A floor as high as the variance of one count
# makes the parameters' errors 15 % larger, for a sparse histogram of intervals.
LEAST_VARIANCE: Fitted[float] = 0.05


class Data:
    """The `values` to be matched, with their standard `errors`; None if they all weigh alike."""

    def __init__(self, data: object, error: object, measure: Measure) -> None:
        if isinstance(data, SpikeTrains):
            self.parts = measured(data, measure)
        else:
            self.parts = parts_of("data", data)
        self.values = joined(self.parts)
        for part in (part for part in self.parts if not np.isfinite(part.values).all()):
            raise ValueError(f"data{part.place} has values that are not finite: leave them out.")
        self._scatters = [_flat_scatter(x.given) if error is None else None for x in self.parts]
        self.errors = self._own_errors() if error is None else self._given_errors(error)
        pairs = zip(self.parts, self._scatters, strict=True)
        self._laws = [scatter and _error_law(part, scatter.error) for part, scatter in pairs]

    def matched(self, predicted: list[DataPart]) -> list[DataPart]:
        """Return `predicted` in the lengths of the data, or raise if it has other statistics."""
        require_same_keys("measure's result", predicted, self.parts)
        if len(predicted) == len(self.parts):
            predicted = list(map(_as_long_as, predicted, self.parts))
            for own, other in zip(self.parts, predicted, strict=True):
                if len(own.values) != len(other.values) or differ(own.given, other.given):
                    raise ValueError(
                        f"data{own.place} is {own.given!r:.200}, but measure returns "
                        f"{other.given!r:.200} there: give both the same statistics, on the same "
                        "axes. An interval density needs a max_interval."
                    )
        if (size := len(joined(predicted))) != len(self.values):
            raise ValueError(
                f"measure returns {size} numbers, and data has {len(self.values)}: give both the "
                "same statistics, on the same axes."
            )
        return predicted

    def reweigh(self, predicted: np.ndarray) -> bool:
        """Give the bins of histograms the errors of their `predicted` values; tell if any did."""
        for law, own in zip(self._laws, slices(self.parts), strict=True):
            if law and self.errors is not None:
                self.errors[own] = law(predicted[own])
        return any(self._laws)

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """Return the variances of ``weights @ values``, allowing for correlated estimates."""
        assert self.errors is not None
        together: dict[int, np.ndarray] = {}
        apart = self.errors**2
        for scatter, own in zip(self._scatters, slices(self.parts), strict=True):
            if scatter and (deviations := scatter.deviations) is not None:
                blocks, apart[own] = len(deviations), 0.0
                together[blocks] = together.get(blocks, 0.0) + deviations @ weights[:, own].T
        # A value whose error came out too small by chance gets too much weight (Meier 1953).
        joint = ((1 + 4 / (n - 1)) * np.sum(x**2, axis=0) for n, x in together.items())
        return weights**2 @ apart + sum(joint)

    def biases(self, weights: np.ndarray) -> np.ndarray:
        """Estimate the biases of ``weights @ values``, from the values that `reweigh` cannot mend.

        They come from a value's covariance with its own variance, which is its third cumulant.
        """
        found = np.zeros(len(self.values))
        for scatter, law, own in zip(self._scatters, self._laws, slices(self.parts), strict=True):
            if scatter and not law and scatter.deviations is not None and self.errors is not None:
                found[own] = np.sum(scatter.deviations**3, axis=0) / self.errors[own] ** 2
        return weights @ found

    def _own_errors(self) -> np.ndarray | None:
        if not any(self._scatters):
            return None
        found = []
        for part, scatter in zip(self.parts, self._scatters, strict=True):
            if not scatter or not np.isfinite(scatter.error).all() or not scatter.error.any():
                raise ValueError(
                    f"data{part.place} has no standard error, and other data have. Give error=, or "
                    "give the SpikeTrains themselves as data, with enough spikes for everything."
                )
            # A bin in which nothing was counted is no surer than one with a single count.
            unseen = _is_unseen(scatter.error)
            found.append(np.where(unseen, scatter.error[~unseen].min(), scatter.error))
        return np.concatenate(found)

    def _given_errors(self, error: object) -> np.ndarray:
        parts = parts_of("error", error)
        given = [np.ravel(np.asarray(part.given)) for part in parts]
        sizes = [np.size(np.asarray(part.given)) for part in self.parts]
        if len(given) == len(sizes):
            given = [
                np.repeat(x, n if len(x) == 1 else 1) for x, n in zip(given, sizes, strict=True)
            ]
        if len(found := np.concatenate([np.zeros(0), *given])) == len(sizes):
            found = np.repeat(found, sizes)
        if parts[1:] or any(part.keys or len(part.values) > 1 for part in parts):
            require_same_keys("error", parts, self.parts)
        if len(found) not in (1, sum(sizes)):
            raise ValueError(
                f"error has {len(found)} numbers, and data has {sum(sizes)}: give one for all, one "
                "for each statistic, or one for each value."
            )
        if np.iscomplexobj(found) or not np.all(np.isfinite(found) & (found > 0)):
            raise ValueError(
                "error must be positive and finite: leave out the data that have none."
            )
        # That of a complex number is of its two parts together.
        halves = np.repeat([1 + np.iscomplexobj(np.asarray(x.given)) for x in self.parts], sizes)
        return np.repeat(found / np.sqrt(halves), halves)


def _is_unseen(errors: np.ndarray) -> np.ndarray:
    """Mark the values that no block of the recording changes, but for round-off."""
    return errors <= 1e-6 * errors.max()


def _as_long_as(predicted: DataPart, observed: DataPart) -> DataPart:
    """Pad or cut a predicted law of spike counts to the largest count that was observed."""
    if not (isinstance(predicted.given, SpikeCounts) and isinstance(observed.given, SpikeCounts)):
        return predicted
    values = np.pad(predicted.values, (0, size := len(observed.values)))[:size]
    return predicted._replace(given=replace(predicted.given, values=values), values=values)


def _flat_scatter(given: object) -> Scatter | None:
    if not (scatter := scatter_of(given)):
        return None
    halves = 1 + np.iscomplexobj(np.asarray(given))
    error = np.repeat(np.ravel(scatter.error), halves) / np.sqrt(halves)
    if scatter.deviations is None:
        return Scatter(error, None)
    deviations = as_real(scatter.deviations.reshape(len(scatter.deviations), -1))
    return Scatter(np.linalg.norm(deviations, axis=0) if halves > 1 else error, deviations)


def _error_law(part: DataPart, errors: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return a curve's errors as a function of its values, unless its own errors do no harm.

    The variance of a histogram is linear in its values, and so is the error of a power spectrum.
    """
    if not isinstance(part.given, Result) or np.iscomplexobj(part.given.values):
        return None
    power = 1 if isinstance(part.given, Spectrum) else 2
    usual = is_usual(part)
    values, spreads = part.values[usual], errors[usual] ** power
    if len(values) < 3 or not np.ptp(values):
        return None
    slope = np.cov(values, spreads)[0, 1] / np.var(values, ddof=1)

    def law(predicted: np.ndarray) -> np.ndarray:
        linear = spreads.mean() + slope * (predicted - values.mean())
        found = np.maximum(linear, LEAST_VARIANCE * spreads.mean()) ** (1 / power)
        return np.where(usual | _is_unseen(errors), found, errors)

    # In standard errors, the most that all bins together can pull a parameter.
    pull = 2 / power * slope * np.linalg.norm(law(part.values)[usual] ** (1.0 - power))
    return law if pull > 1 else None
