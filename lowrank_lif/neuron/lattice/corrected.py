"""A voltage's chain that takes from finer chains what all its levels would blur alike."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from ... import tuning
from ..._resources import TooLargeError
from ...inputs.streams import Stream
from ..voltage.chain import VoltageChain
from ..voltage.rheobase import period_without_input
from .clocklike import clocklike_intervals
from .diagnosis import diagnose
from .fine_chain import fine_chain
from .near_threshold import near_threshold


class CorrectedChain(VoltageChain):
    """A chain whose rate and next spikes come from finer cells, where a lattice matters."""

    def refined_firing(self, count: int) -> np.ndarray:
        traits, from_reset = diagnose(self.motion), self.level.detail.from_reset
        if not traits.ripples:
            return super().refined_firing(count)
        if not traits.atoms_arrive or (self.neuron.synaptic and not from_reset):
            return near_threshold(self).firing(count)
        return fine_chain(self, from_reset).firing(count)

    def arrival_effect(self, arrivals: tuple[Stream, ...]) -> np.ndarray:
        if diagnose(self.motion).ripples:
            return near_threshold(self).arrival_effect(arrivals)
        return super().arrival_effect(arrivals)

    def first_passage(self, count: int) -> np.ndarray:
        if not ((traits := diagnose(self.motion)).ripples and traits.atoms_arrive):
            return super().first_passage(count)
        if (known := clocklike_intervals(self.motion)) is not None:
            return np.pad(known[self.dead_steps :], (0, count))[:count]
        early, left = fine_chain(self, True).after_release(count)
        later = self.taboo().sequence(self.spike, (self.mean @ left)[None], count)[0]
        return np.convolve(np.append(early, later), [1 - self.late, self.late])[:count]

    @cached_property
    def timing_error(self) -> float:
        known = clocklike_intervals(self.motion)
        return 0.0 if known is None else self._misplaced(2 * len(known))

    @cached_property
    def rate_excess(self) -> float:
        if period := period_without_input(self.neuron._replace(model=self.motion.model)):
            return self.rate * period - 1
        with suppress(TooLargeError):  # a step more or less is then nothing beside the interval
            if (known := clocklike_intervals(self.motion)) is not None:
                return float(self.rate * (1 + np.arange(len(known)) @ known) - 1)
        if not ((traits := diagnose(self.motion)).lattice or traits.is_clocklike):
            return 0.0
        # Ripples mostly cancel in a rate, so the fine chain of this level will do.
        fine, future = fine_chain(self, False), self.future_spikes
        early, left = fine.after_release(max(tuning.STEPS_FOR_RATE, fine.followed))
        waited = np.arange(1, len(early) + 1) @ early + len(early) * left.sum()
        waited += self.dead_steps + self.late
        # The mean wait for the next spike, times the rate, is the spikes to come that are lacking.
        excess = float(self.rate * waited + (future[self.fired] - future) @ left - 1)
        # The rare jumps that the fine chain leaves out account for this much.
        return excess if abs(excess) > 2 * tuning.NEGLIGIBLE_SHARE * self.level.accuracy else 0.0

    @cached_property
    def shared_noise(self) -> float:
        """The relative error of joint statistics, if the cells are too wide to hold a lattice."""
        traits, cells = diagnose(self.motion), self.cells
        if not (traits.lattice and traits.atoms_arrive and self.neuron.input_correlation):
            return 0.0
        widest = cells.widths[cells.edges[1:] > self.motion.model.v_reset].max()
        if widest * tuning.CELL_SHRINKAGE <= traits.lattice.period:  # the levels see the lattice
            return 0.0
        return self._misplaced(min(2 * traits.fading, tuning.MAX_RUN))

    def _misplaced(self, count: int) -> float:
        """Return the relative error from spikes that the cells put into the wrong steps."""
        wrong = self.first_passage(count) - super().first_passage(count)
        return tuning.RATE_BIAS * float(np.abs(wrong).sum())
