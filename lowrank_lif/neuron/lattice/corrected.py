"""A voltage's chain that takes from finer chains what all its levels would blur alike."""

from functools import cached_property

import numpy as np

from ... import tuning
from ...inputs.streams import Stream
from ..orbits import IntervalLaw
from ..voltage.chain import VoltageChain
from ..voltage.rheobase import period_without_input
from .diagnosis import diagnose
from .fine_chain import fine_chain
from .first_steps import passage_from_reset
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
        if law := self.interval_law:
            return np.bincount(law.steps - self.dead_steps - 1, law.probabilities, count)[:count]
        early, left = fine_chain(self, True).after_release(count)
        later = self.taboo().sequence(self.spike, (self.mean @ left)[None], count)[0]
        return np.convolve(np.append(early, later), [1 - self.late, self.late])[:count]

    @cached_property
    def interval_law(self) -> IntervalLaw | None:
        # If intervals jitter by less than a step, the voltages stay closer than any cell is wide.
        is_narrow = self.neuron.streams and diagnose(self.motion).is_clocklike
        if not is_narrow or (found := passage_from_reset(self.motion)) is None:
            return None
        found = np.convolve(found, [1 - self.late, self.late])
        (likely,) = np.nonzero(found > tuning.SILENT)
        return IntervalLaw(self.dead_steps + 1 + likely, found[likely] / found[likely].sum())

    @cached_property
    def blur(self) -> float:
        law = self.interval_law
        return self._misplaced(2 * int(law.steps[-1])) if law else super().blur

    @cached_property
    def rate_excess(self) -> float:
        if period := period_without_input(self.neuron._replace(model=self.motion.model)):
            return self.rate * period - 1
        if self.interval_law:
            return self.rate * self.interval_law.period - 1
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
