"""Meshes for a voltage that passes through stages of different input.

All stages share the mesh's range and its widths, so that each resolves what the others leave
behind. Each has its own edges where its jumps land exactly on threshold.
"""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from itertools import tee

import numpy as np

from ... import tuning
from ..._memo import Memo
from ...inputs.laws import ROUND_OFF
from ...inputs.wiring import DrivenNeuron
from ..lattice.corrected import CorrectedChain
from ..lattice.diagnosis import diagnose
from ..lattice.discontinuities import discontinuities
from ..lattice.first_steps import Atoms, while_on_lattice
from ..lattice.lasting import (
    LatticeChain,
    broken_lattices,
    lattice_bins,
    lattice_period,
    with_threshold_midway,
)
from ..level import REACH, Level
from ..transient import History, NeuronTransient
from ..voltage.cells import Cells
from ..voltage.chain import VoltageChain
from ..voltage.motion import Motion
from ..voltage.tails import tails_of
from .grading import (
    PACKET_GROWTH,
    THINNEST_LAYER,
    Widths,
    cell_widths,
    equidistributed,
    lattice_widths,
)
from .refinement import within


class VoltageTransient(NeuronTransient):
    """An integrate-and-fire neuron's way through its `history`, at one level."""

    def __init__(self, history: History, level: Level) -> None:
        super().__init__(history)
        self._level, self._chains = level, Memo(tuning.CACHED_ITEMS)
        inputs = dict.fromkeys(history.inputs)
        period = lattice_period(inputs, history.voltage)
        self._motions = {n: Motion(with_threshold_midway(n, period), level) for n in inputs}
        self._reached = lowest_voltage(history, self._motions)
        lowest = with_margin(self._reached, history, level)
        self._motions = {n: motion.down_to(lowest) for n, motion in self._motions.items()}
        self._widths = self._common_widths(lowest)
        # The single step that leaves a point makes no lattice, and `opening` follows it anyway.
        self._broken = broken_lattices(history.inputs[0 if history.voltage is None else 2 :])
        most = tuning.BROKEN_LATTICE_BINS if self._broken else tuning.LATTICE_BINS
        self._bins = lattice_bins(self._motions[history.inputs[0]], period, most)

    def chain(self, stage: int) -> VoltageChain:
        """Return a stage's chain. If the stage starts at a point, that is its last state."""
        neuron, point = self.history.inputs[stage], self.history.voltage if stage < 2 else None

        def make() -> VoltageChain:
            motion = self._motions[neuron]
            served = self._motions.values() if self.history.is_mixed else [motion]
            cells = self._bins or self._graded_cells(served)
            motion = motion if point is None else motion.released_at(point)
            kind = LatticeChain if self._bins else CorrectedChain
            chain = kind(motion, cells, self._level.delay_states)
            return within(tuning.MAX_EVOLVING_STATES, chain)

        return self._chains((neuron, point), make)

    def start(self) -> np.ndarray:
        size = self.chain(0).size
        return super().start() if self.history.voltage is None else np.eye(1, size, size - 1)[0]

    def output(self, stage: int) -> np.ndarray:
        matrix = super().output(stage)
        if stage == 0 and (voltage := self.history.voltage) is not None:
            point = self.chain(len(self.history.steps) - 1).cells.point(voltage - 2 * ROUND_OFF)
            matrix[:, -1] = np.pad(point, (0, len(matrix) - len(point)))
        return matrix

    @cached_property
    def bias(self) -> float:
        count, found = len(self.history.steps), [self._unseen_ripple()]
        for chain in {self.chain(stage) for stage in (0, count // 2, count - 1)}:
            with suppress(ValueError):  # the stage has no stationary rate
                found.append(abs(chain.rate_excess))
        return max(found)

    @cached_property
    def range_error(self) -> float:
        errors = [self.chain(0).range_error if self.history.voltage is None else 0.0]
        for stage, steps in enumerate(self.history.steps[1:], 1):
            # The voltage is lowest at the stage's end, or before it has forgotten the stage before.
            chain = self.chain(stage)
            early = 4 ** np.arange(np.log(max(min(steps, chain.time_constant), 1)) / np.log(4))
            distributions = np.array([self.at(stage, int(k)) for k in (0, *early, steps)])
            errors.append(chain.range_error_of(distributions, sum(self.history.steps[stage:])))
        return max(errors)

    @cached_property
    def opening(self) -> dict[int, list[np.ndarray]]:
        inputs, steps, found = self.history.inputs, self.history.steps, defaultdict(list)
        if first := self._first_atoms():
            stages, again = tee(k for k, count in enumerate(steps) for _ in range(count))
            motions = (self._motions[inputs[k]] for k in again)
            followed = while_on_lattice(first, motions, to_the_end=bool(self._broken))
            for atoms, stage in zip(followed, stages, strict=False):
                found[stage].append(atoms.on(self.chain(stage)))
        return found

    def _first_atoms(self) -> Atoms | None:
        """Return the start, if it consists of points that the cells would blur."""
        if self._bins:
            return None
        if self.history.voltage is not None:
            return Atoms.at(self.history.voltage, self.chain(0).dead_steps)
        if not (self._broken and (period := lattice_period(self.history.inputs[:1]))):
            return None
        motion = Motion(with_threshold_midway(self.history.inputs[0], period), self._level)
        if not (bins := lattice_bins(motion, period, tuning.BROKEN_LATTICE_BINS)):
            return None
        return Atoms.stationary(LatticeChain(motion, bins, self._level.delay_states))

    def _unseen_ripple(self) -> float:
        """Return the rate's relative ripple as points that the cells blur pass the threshold."""
        if self._bins or not self._broken:
            return 0.0
        if sum(map(len, self.opening.values())) == sum(self.history.steps):
            return 0.0
        noises = {neuron: diagnose(self._motions[neuron]).noise for neuron in self._broken}
        spacing = max(period / max(noises[n], period) for n, period in self._broken.items())
        return tuning.LATTICE_RIPPLE * spacing

    def _graded_cells(self, motions: Collection[Motion]) -> Cells:
        """Return cells with the edges that each of `motions` needs."""
        (probes, widths), edges = self._widths, list(map(discontinuities, motions))
        if self.history.is_mixed:  # so that no cell carries probability into the margin
            edges.append(np.array([self._reached]))
        for motion in motions:
            # Spikes are spread in time, so a lattice shows only if it meets threshold at once.
            traits = diagnose(motion)
            if traits.gap < REACH * traits.noise and traits.periods < tuning.SHORT_LATTICE:
                widths = np.minimum(widths, lattice_widths(motion, probes))
        return equidistributed(Widths(probes, widths), np.concatenate(edges))

    def _common_widths(self, lowest: float) -> Widths:
        """Return the narrowest widths that any stage needs, also to follow its releases in time."""
        # At the reset, a cell is as wide as one step's noise. All neurons leave a starting point
        # at once, so there it is half as wide.
        releases = [(motion, 1.0) for motion in self._motions.values()]
        if self.history.is_mixed:  # a step without input only moves what the others have spread
            releases = [each for each in releases if each[0].neuron.streams] or releases
        if (voltage := self.history.voltage) is not None:
            first = self._motions[self.history.inputs[1]]
            releases.append((first.released_at(voltage), 0.5))
        wanted, scale, widest = [], self._level.cell_scale, self._level.detail.widest or np.inf
        for motion, share in releases:
            model, (probes, widths) = motion.model, cell_widths(motion, widest)
            point = np.array([model.v_reset])
            noise = np.sqrt(motion.displacement(point, motion.flow(lowest)(point)).variance)
            near = share * np.maximum(noise, THINNEST_LAYER * (model.v_th - lowest))
            near = (near + PACKET_GROWTH * np.abs(probes - point)) * scale
            wanted.append((probes, np.minimum(widths, near)))
        if lowest == model.v_min:  # a floor gathers mass in a point
            heights = np.append(0.0, np.geomspace(1e-4, 1.0, 40)) * (model.v_th - lowest)
            wanted.append((lowest + heights, (10 * heights[1] + 2 * heights) * scale))
        probes = np.unique(np.concatenate([own for own, _ in wanted]))
        return Widths(probes, np.min([np.interp(probes, *own) for own in wanted], axis=0))


def with_margin(lowest: float, history: History, level: Level) -> float:
    """Return the foot of the range, below the `lowest` voltage that the stages reach."""
    model, share = history.inputs[0].model, history.margin(level)
    foot = lowest - share * (model.v_th - lowest)
    return foot if model.v_min is None or not share else max(foot, model.v_min)


def lowest_voltage(history: History, motions: dict[DrivenNeuron, Motion]) -> float:
    """Return a voltage that no stage takes the neuron below."""
    model, voltage = history.inputs[0].model, history.voltage
    lowest = model.v_reset if voltage is None else min(model.v_reset, voltage)
    bounded = {}
    for neuron, motion in motions.items():
        with suppress(ValueError):
            lowest, bounded[neuron] = min(lowest, motion.lowest), motion
    for neuron, steps in zip(history.inputs, history.steps, strict=True):
        if neuron not in bounded:
            motion = motions[neuron]
            lowest -= tails_of(motion.neuron).travel(lowest, steps, -1.0, motion.rarity)
        if np.isinf(lowest):
            raise ValueError(
                f"The voltage of {model!r} runs off downward ever faster in one of the stages. "
                "Give it a floor v_min, or shorten that stage."
            )
    # One stage's noise may spread what another has left at its own depth.
    return min([lowest, *(motion.foot_below(lowest) for motion in bounded.values())])
