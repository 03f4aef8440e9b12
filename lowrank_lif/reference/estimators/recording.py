"""Spikes on a grid of steps, in trials of one length, and errors from blocks of that record."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ...results.classes import Estimate, Result
from ...results.scatter import ArrayWithScatter, Scatter, with_scatter

R = TypeVar("R", bound=Result)

_BLOCKS = 32
# The deviations of more values than this would take over 25 MB.
_MOST_DEVIATING = 100_000


class JackknifeEstimate(NamedTuple):
    """Values, with the two parts of their `Scatter`."""

    values: np.ndarray
    error: np.ndarray
    deviations: np.ndarray | None = None

    def as_number(self) -> Estimate:
        """Return a single value as a float that carries ``error``."""
        return with_scatter(Estimate(float(self.values), float(self.error)), Scatter(*self[1:]))

    def as_result(self, kind: type[R], **fields: Any) -> R:
        """Return the values as a result of that `kind`, with its other `fields`."""
        return with_scatter(
            kind(values=self.values, error=self.error, **fields), Scatter(*self[1:])
        )


def one_for_each(found: list[JackknifeEstimate]) -> np.ndarray:
    """Return single values as an array, whose entries know their scatter."""
    blocks = max((len(x.deviations) for x in found if x.deviations is not None), default=1)
    columns = [np.full(blocks, np.nan) if x.deviations is None else x.deviations for x in found]
    scatter = Scatter(np.array([x.error for x in found]), np.transpose(columns))
    return with_scatter(np.array([x.values for x in found]).view(ArrayWithScatter), scatter)


@dataclass(frozen=True, eq=False)
class Recording:
    """``spikes[i]`` holds neuron i's positions ``trial * steps + step``, in ascending order."""

    spikes: tuple[np.ndarray, ...]
    trials: int
    steps: int
    dt: float

    @cached_property
    def edges(self) -> np.ndarray:
        """The positions that cut the record into blocks: between trials, if there are enough."""
        grain = self.steps if self.trials >= _BLOCKS else 1
        grains = self.trials * self.steps // grain
        return np.unique(np.arange(_BLOCKS + 1) * grains // _BLOCKS) * grain

    @property
    def blocks(self) -> int:
        """How many blocks there are."""
        return len(self.edges) - 1

    def block_of(self, positions: np.ndarray) -> np.ndarray:
        """The block that each position lies in."""
        return self.edges.searchsorted(positions, "right") - 1

    def per_block(self, positions: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The number of `positions` in each block, or the sum of their `weights`."""
        return np.bincount(self.block_of(positions), weights, self.blocks).astype(float)

    def histogram(self, positions: np.ndarray, bins: np.ndarray, size: int) -> np.ndarray:
        """An array (block, bin) that counts the events at `positions` by their `bins`."""
        flat = self.block_of(positions) * size + bins
        return np.bincount(flat, minlength=self.blocks * size).reshape(self.blocks, size)

    def starts_per_block(self, spacing: int, each: int) -> np.ndarray:
        """How many windows start in each block, if a trial has `each`, `spacing` steps apart."""
        trial, step = np.divmod(self.edges, self.steps)
        return np.diff(trial * each + np.minimum(-(-step // spacing), each))

    def coarsened(self, width: int) -> "Recording":
        """The same spikes in bins of `width` steps, up to each trial's last whole one."""
        steps, spikes = self.steps // width, []
        for trial, step in (np.divmod(train, self.steps) for train in self.spikes):
            spikes.append((trial * steps + step // width)[step < steps * width])
        return Recording(tuple(spikes), self.trials, steps, self.dt * width)

    def exposure(self, before: np.ndarray | int = 0, after: np.ndarray | int = 0) -> np.ndarray:
        """Per block, the steps that have `before` and `after` more steps in their own trial."""
        room = np.asarray(self.steps - before - after)
        trial, step = np.divmod(self.edges.reshape(-1, *[1] * room.ndim), self.steps)
        return np.diff(trial * room + np.clip(step - before, 0, room), axis=0)


class BlockSums(Protocol):
    """Stands for an array (block, ...) that would be too large to hold."""

    def __len__(self) -> int: ...
    def __getitem__(self, block: int, /) -> np.ndarray: ...
    def sum(self, axis: int) -> np.ndarray: ...


def jackknife(
    statistic: Callable[..., np.ndarray], *sums: np.ndarray | BlockSums
) -> JackknifeEstimate:
    """`statistic` of the totals of `sums` (block, ...), and its standard error.

    Either is NaN where the data do not define it. The error of a complex value is that of its real
    and imaginary parts together.
    """
    totals = [part.sum(axis=0) for part in sums]
    blocks = len(sums[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        value = np.asarray(statistic(*totals))
        first, second = np.zeros_like(value), np.zeros(value.shape)
        changes = []
        for block in range(blocks):
            others = (total - part[block] for total, part in zip(totals, sums, strict=True))
            change = statistic(*others) - value
            first += change
            second += np.abs(change) ** 2
            changes += [change] * (value.size <= _MOST_DEVIATING)
        variance = (second - np.abs(first) ** 2 / blocks) * (blocks - 1) / blocks
        error = np.sqrt(np.maximum(variance, 0.0)) + (0.0 if blocks > 1 else np.nan)
        if not changes:
            return JackknifeEstimate(value, error)
        return JackknifeEstimate(
            value, error, (np.array(changes) - first / blocks) * np.sqrt(1 - 1 / blocks)
        )
