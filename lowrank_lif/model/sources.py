"""Sources of input events."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .amplitudes import Amplitude
from .checks import integer, number, one_or_each, store
from .units import Unit, magnitude


class _EventSource:
    """What all sources share. Subclasses are frozen dataclasses that have these fields."""

    rate: float
    weight: Any
    targets: tuple[int, ...]
    reversal: float | None

    def __post_init__(self) -> None:
        store(self, rate=number("rate", self.rate, "Hz", minimum=0), targets=_targets(self.targets))
        if self.reversal is not None:
            store(self, reversal=number("reversal", self.reversal, "mV"))
        store(self, weight=self._checked_weight())

    def _checked_weight(self) -> Any:
        unit: Unit = "mV" if self.reversal is None else ""
        given = magnitude("weight", self.weight, unit)
        weights = one_or_each("weight", given, unit, len(self.targets), "target")
        if self.reversal is not None and not np.all((weights > 0) & (weights < 1)):
            raise ValueError(
                f"weight={self.weight!r} must lie between 0 and 1, both excluded: with a reversal "
                "potential it is the fraction of the way there. For inhibition, keep it positive "
                "and give a low reversal."
            )
        return tuple(weights.tolist()) if np.ndim(given) else float(weights[0])

    @property
    def _weights(self) -> tuple[float, ...]:
        """The jump of each target, to be multiplied by the amplitude if one is drawn."""
        if isinstance(self.weight, tuple):
            return self.weight
        return (self.weight if self._amplitude is None else 1.0,) * len(self.targets)

    @property
    def _amplitude(self) -> Amplitude | None:
        return None if isinstance(self.weight, float | tuple) else self.weight

    @property
    def _p_copy(self) -> float:
        return 1.0


@dataclass(frozen=True)
class Poisson(_EventSource):
    """A Poisson process whose every event reaches all its targets in the same step.

    Parameters
    ----------
    rate : float
        Events per second, Hz. Any number of events may fall in one step.
    weight : float or sequence of float
        The jump of the voltage, mV, negative for inhibition: one for all targets, or one a target.
    targets : int or sequence of int
        Positions in the population's list of neurons, each at most once.
    reversal : float, optional
        Makes the events conductance jumps: a weight b, between 0 and 1, then moves V to
        ``V + b * (reversal - V)``. In mV.
    """

    rate: float
    weight: Any
    targets: tuple[int, ...]
    reversal: float | None = None


@dataclass(frozen=True)
class MIP(_EventSource):
    """A multiple interaction process, as NEST's ``mip_generator``.

    Each target keeps each event of a Poisson mother process independently.

    Parameters
    ----------
    rate : float
        The rate of the mother process, Hz. A target receives ``rate * p_copy``.
    weight, targets, reversal
        As for `Poisson`.
    p_copy : float
        The probability that a target keeps an event, from 0 to 1. It is also the correlation
        coefficient of two targets' event counts.
    """

    rate: float
    weight: Any
    targets: tuple[int, ...]
    p_copy: float
    reversal: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        store(self, p_copy=number("p_copy", self.p_copy, "", minimum=0, maximum=1))

    @property
    def _p_copy(self) -> float:
        return self.p_copy


Source = Poisson | MIP


def _targets(given: Any) -> tuple[int, ...]:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, set | frozenset):
        given = sorted(given)
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
    listed: Sequence[Any] = list(given) if several else [given]
    targets = tuple(integer("targets", target) for target in listed)
    if not targets:
        raise ValueError(f"targets={given!r} is empty: name at least one neuron, counting from 0.")
    if len(set(targets)) < len(targets):
        raise ValueError(
            f"targets={targets} names a neuron twice: name it once, with the sum of its weights."
        )
    return targets
