"""Distributions of the amplitude of an input event."""

from typing import Protocol

import numpy as np


class Amplitude(Protocol):
    """What the engine and the simulator need of a distribution of amplitudes."""

    def _moments(self) -> tuple[float, float]:
        """Mean and variance."""

    def _sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> np.ndarray:
        """Independent draws."""

    def _table(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """About `count` ascending values and their probabilities, keeping mean and variance."""
