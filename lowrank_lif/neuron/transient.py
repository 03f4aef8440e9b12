"""One neuron through stages of different input."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from .._memo import Memo
from ..inputs.wiring import DrivenNeuron
from .level import Level


class History(NamedTuple):
    """A neuron's input in each stage, and each stage's steps.

    Stage 0 is the start and has no steps. It is stationary, or if there is a `voltage`, at that
    point; stage 1 then is the single step that leaves the point.

    If it `is_mixed`, the stages' steps will be mixed with each other and with steps of the user's.
    All stages then have the same states, which reach up to the threshold.
    """

    inputs: tuple[DrivenNeuron, ...]
    steps: tuple[int, ...]
    voltage: float | None
    is_mixed: bool = False

    def margin(self, level: Level) -> float:
        """Return the share by which the voltage's range exceeds what the stages need.

        Probability that reaches the end of such a margin shows that the user's steps need more.
        """
        return self.is_mixed * tuning.NEGLIGIBLE_SHARE * tuning.LEVEL_GAIN**level.widenings


class NeuronTransient(ABC):
    """A neuron's distributions through its `history`.

    A neuron that can start from a point replaces `start`, and may supply an `opening`.
    """

    def __init__(self, history: History) -> None:
        self.history, self._powers = history, Memo(2)
        self._ends: dict[bool, list[np.ndarray]] = {True: [], False: []}

    @abstractmethod
    def chain(self, stage: int) -> Any:
        """Return a stage's `NeuronChain`, the same object for the same input."""

    @cached_property
    def opening(self) -> Mapping[int, Sequence[np.ndarray]]:
        """By stage, the first distributions, where it knows them better than its chains do."""
        return {}

    @cached_property
    def bias(self) -> float:
        """A relative error of the rates that no comparison of levels would show."""
        return 0.0

    @cached_property
    def range_error(self) -> float:
        """The relative error of its results that the ends of its variables' ranges cause."""
        return 0.0

    def start(self) -> np.ndarray:
        """Return the distribution of stage 0."""
        return self.chain(0).stationary

    def powers(self, stage: int) -> Any:
        """Return the powers of a stage's mean transition operator."""
        chain = self.chain(stage)
        return self._powers(chain, chain.powers)

    def at(self, stage: int, steps: int, with_opening: bool = True) -> np.ndarray:
        """Return the distribution after `steps` steps of `stage`, on that stage's states."""
        if stage == 0:
            return self.start()
        ends = self._ends[with_opening]
        for earlier in range(len(ends), stage):
            ends.append(self.at(earlier, self.history.steps[earlier], with_opening))
        known = self.opening.get(stage, [])[:steps] if with_opening else []
        masses = known[-1] if known else self.entry(stage) @ ends[stage - 1]
        masses = self.powers(stage).advance(masses, steps - len(known))
        return masses / conserved(masses.sum())

    def entry(self, stage: int) -> Any:
        """Return the matrix that takes the states of the stage before to those of `stage`."""
        return self.chain(stage).transfer(self.chain(stage - 1))

    def output(self, stage: int) -> Any:
        """Return the matrix that takes the states of `stage` to those of the last stage."""
        return self.chain(len(self.history.steps) - 1).transfer(self.chain(stage))

    def firing(self, longest: int) -> Iterator[np.ndarray]:
        """Yield, by stage, the probability of a spike in each of its first `longest` steps."""
        for stage, steps in enumerate(self.history.steps[1:], 1):
            spike, known = self.chain(stage).spike, self.opening.get(stage, [])[:longest]
            yield np.array([spike @ masses for masses in known])
            if count := min(steps, longest) - len(known):
                first, powers = self.at(stage, len(known)), self.powers(stage)
                yield powers.sequence(spike @ powers.matrix, first[None], count)[0]

    def opening_gap(self) -> float:
        """Return the most by which its chains alone miss the probability of a spike there."""
        gaps = (
            abs(self.chain(stage).spike @ (masses - self.at(stage, steps, False)))
            for stage, known in self.opening.items()
            for steps, masses in enumerate(known, 1)
        )
        return float(max(gaps, default=0.0))

    def occupation(self, stage: int, steps: int) -> np.ndarray:
        """Return a positive distribution that covers the first `steps` steps of `stage`."""
        masses = [self.at(stage, 0)]
        for stride in np.diff(np.unique(np.linspace(0, steps, 17).astype(np.int64))):
            masses.append(self.powers(stage).advance(masses[-1], stride))
        found = self.chain(stage).spread_out(np.mean(np.abs(masses), axis=0), False)
        return found / found.sum()


def conserved(mass: float) -> float:
    """Return a distribution's `mass`, to divide by, if it differs from 1 by round-off alone."""
    if not abs(mass - 1) <= tuning.MASS_DRIFT:
        raise AccuracyError(f"The computation broke down: its total probability became {mass:.9g}.")
    return mass
