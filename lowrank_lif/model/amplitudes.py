"""Distributions of the amplitude of an input event."""

import reprlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._units import has_units
from .checks import VOLTAGE_BOUNDS, Stated, is_stated, number, numbers, store
from .quadrature import Atoms, ContinuousLaw, compress, merge, moments
from .slips.asking import confirmed_weight

Size = int | tuple[int, ...]


class Amplitude(ABC):
    """What the engine and the simulator need of a distribution. Equal laws hash alike."""

    @abstractmethod
    def _moments(self) -> tuple[float, float]:
        """Mean and variance."""

    @abstractmethod
    def _sample(self, rng: np.random.Generator, size: Size) -> np.ndarray:
        """Independent draws."""

    @abstractmethod
    def _table(self, count: int) -> Atoms:
        """About `count` ascending values and their probabilities, keeping mean and variance.

        The arrays may be cached and read-only.
        """

    @abstractmethod
    def _is_fraction(self) -> bool:
        """Whether every draw is a pure number strictly between 0 and 1."""

    def _has_unit(self) -> bool:
        """Whether amplitudes of a size that might be doubted came with their unit."""
        return False


@dataclass(frozen=True)
class Exponential(Amplitude):
    """Exponentially distributed amplitudes, as the weight of a source.

    Parameters
    ----------
    mean : float
        The mean jump, mV. With a negative mean every jump is negative.
    """

    mean: float

    def __post_init__(self) -> None:
        mean = number("mean", self.mean, "mV", **VOLTAGE_BOUNDS)
        store(self, mean=confirmed_weight(mean, is_stated(self.mean)))
        if self.mean == 0:
            raise ValueError(
                "mean=0.0 mV gives no jumps: make it positive, or negative to inhibit."
            )

    def _moments(self) -> tuple[float, float]:
        return self.mean, self.mean**2

    def _sample(self, rng: np.random.Generator, size: Size) -> np.ndarray:
        return self.mean * rng.standard_exponential(size)

    def _table(self, count: int) -> Atoms:
        values, masses = (array[:: int(np.sign(self.mean))] for array in _exponential_table(count))
        return self.mean * values, masses

    def _is_fraction(self) -> bool:
        return False

    def _has_unit(self) -> bool:
        return is_stated(self.mean)


@lru_cache(maxsize=128)
def _exponential_table(count: int) -> Atoms:
    density = ContinuousLaw(
        pdf=lambda x: np.exp(-x),
        cdf=lambda x: -np.expm1(-x),
        edges=np.linspace(0, 50, 201),
        mean=1.0,
        spread=1.0,
    )
    return compress(density.atoms(), count, density.atoms)


@dataclass(frozen=True)
class Discrete(Amplitude):
    """A table of amplitudes, as the weight of a source.

    Parameters
    ----------
    amplitudes : sequence of float
        Jumps in mV, or fractions for a source with a reversal potential. In any order.
    probabilities : sequence of float
        One an amplitude. They must sum to 1.
    """

    amplitudes: tuple[float, ...]
    probabilities: tuple[float, ...]

    if TYPE_CHECKING:

        def __init__(self, amplitudes: ArrayLike, probabilities: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        values = numbers("amplitudes", self.amplitudes, "mV", **VOLTAGE_BOUNDS)
        masses = numbers("probabilities", self.probabilities, "", minimum=0)
        if values.ndim != 1 or values.shape != masses.shape:
            raise ValueError(
                f"amplitudes has shape {values.shape} and probabilities {masses.shape}: "
                "give two flat lists of one length."
            )
        if abs(masses.sum() - 1) > 1e-6:
            raise ValueError(
                f"probabilities={reprlib.repr(masses.tolist())} sum to {masses.sum():.9g}, "
                "not to 1: divide them by their sum."
            )
        has_unit = is_stated(self.amplitudes)
        store(
            self,
            _given_in_volts=has_units(self.amplitudes),
            amplitudes=tuple(confirmed_weight(value, has_unit) for value in values.tolist()),
            probabilities=tuple(masses.tolist()),
        )

    def __hash__(self) -> int:
        # A long table is part of many keys, and its ends tell it from others well enough.
        return hash((len(self.amplitudes), self.amplitudes[-8:], self.probabilities[:8]))

    def _moments(self) -> tuple[float, float]:
        return moments(*self._table(len(self.amplitudes)))

    def _sample(self, rng: np.random.Generator, size: Size) -> np.ndarray:
        values, probabilities = self._table(len(self.amplitudes))
        return rng.choice(values, size, p=probabilities)

    def _table(self, count: int) -> Atoms:
        return _discrete_table(self, count)

    def _is_fraction(self) -> bool:
        values, _ = self._table(len(self.amplitudes))
        return not vars(self)["_given_in_volts"] and values[0] > 0 and values[-1] < 1

    def _has_unit(self) -> bool:
        return any(isinstance(value, Stated) for value in self.amplitudes)


@lru_cache(maxsize=128)
def _discrete_table(law: Discrete, count: int) -> Atoms:
    masses = np.array(law.probabilities)
    return compress(merge(np.array(law.amplitudes), masses / masses.sum()), count, None)
