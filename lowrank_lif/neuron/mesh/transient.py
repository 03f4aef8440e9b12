"""One neuron through stages of different input.

All stages share the mesh's range and its widths, so that each resolves what the others leave
behind. Each has its own edges where its jumps land exactly on threshold.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import tee
from typing import NamedTuple

import numpy as np

from ..._errors import AccuracyError
from ..._memo import Memo
from ..._resources import TooLargeError
from ...inputs.wiring import DrivenNeuron
from ...model.neurons import refractory_steps
from ...tensor.solvers.marginal import Powers
from ..lattice.discontinuities import discontinuities
from ..lattice.fine_chain import rate_excess
from ..lattice.first_steps import while_on_lattice
from ..level import Level
from ..voltage.chain import NeuronChain
from ..voltage.motion import Motion
from ..voltage.refractory import delay_line
from .grading import cell_widths, cells_for, lattice_widths

_MAX_STATES = 1200
# The cells' width where mass is released from a point, in units of one step's noise.
_AT_RESET = 1.2
_AT_START = 0.6
_GROWTH = 0.4
# Each squaring of a step doubles the round-off in its mass, which 1e10 steps take to about 1e-5.
_MASS_DRIFT = 1e-3


class History(NamedTuple):
    """A neuron's input in each stage, and each stage's steps.

    Stage 0 is the start and has no steps. It is stationary, or if there is a `voltage`, at that
    point; stage 1 then is the single step that leaves the point.
    """

    inputs: tuple[DrivenNeuron, ...]
    steps: tuple[int, ...]
    voltage: float | None


class Occupied(NeuronChain):
    """A chain that is weighed by where it is now, since it may have no stationary state."""

    def __init__(self, chain: NeuronChain, masses: np.ndarray) -> None:
        super().__init__(chain.motion, chain.cells, chain.delay)
        self.mean, self._masses = chain.mean, masses

    @property
    def stationary(self) -> np.ndarray:
        """The masses that stand in for the stationary ones."""
        return self._masses

    @cached_property
    def scaling(self) -> np.ndarray:
        """Weights under which the masses and the total probability are one and the same vector."""
        return self._masses**-0.5


class NeuronTransient:
    """A neuron's chains and distributions through its `history`, at one resolution."""

    def __init__(self, history: History, level: Level) -> None:
        self.history, self.level = history, level
        self._motions = {n: Motion(n, level) for n in dict.fromkeys(history.inputs)}
        lowest = self._lowest()
        self._motions = {n: motion.down_to(lowest) for n, motion in self._motions.items()}
        self._probes, self._widths = self._common_widths(lowest)
        self._chains, self._powers = Memo(16), Memo(2)
        self._ends: dict[bool, list[np.ndarray]] = {True: [], False: []}

    def chain(self, stage: int) -> NeuronChain:
        """Return a stage's chain. That which leaves a point has the point as its last state."""
        neuron, voltage = self.history.inputs[stage], self.history.voltage
        point = voltage if stage < 2 else None

        def make() -> NeuronChain:
            motion = self._motions[neuron]
            widths, diagnosis = self._widths, motion.diagnosis
            # Spikes are spread in time, so a comb shows only if it meets threshold at once.
            if diagnosis.lattice and diagnosis.gap < 5 * diagnosis.noise:
                widths = np.minimum(widths, lattice_widths(motion, self._probes, diagnosis.lattice))
            cells = cells_for(self._probes, widths, discontinuities(motion))
            steps = refractory_steps(neuron.model, neuron.dt)
            chain = NeuronChain(
                motion if point is None else motion.released_at(point),
                cells,
                delay_line(steps, self.level.delay_states),
            )
            if chain.size > _MAX_STATES:
                raise TooLargeError(
                    f"A neuron would need {chain.size} states to pass through these stages, and "
                    f"the limit is {_MAX_STATES}. Take a looser tol."
                )
            return chain

        return self._chains((neuron, point), make)

    def powers(self, stage: int) -> Powers:
        """Return a stage's mean step."""
        chain = self.chain(stage)
        return self._powers(chain, lambda: Powers(chain.dense_mean))

    def entry(self, stage: int) -> np.ndarray:
        """Return the matrix that takes the states of the stage before to those of `stage`."""
        return between(self.chain(stage), self.chain(stage - 1))

    def at(self, stage: int, steps: int, by_atoms: bool = True) -> np.ndarray:
        """Return the distribution after `steps` steps of `stage`; by the mesh alone, if asked."""
        if stage == 0:
            chain = self.chain(0)
            if self.history.voltage is None:
                return chain.stationary
            return np.eye(1, chain.size, chain.size - 1)[0]
        ends = self._ends[by_atoms]
        for earlier in range(len(ends), stage):
            ends.append(self.at(earlier, self.history.steps[earlier], by_atoms))
        known = self._opening.get(stage, [])[:steps] if by_atoms else []
        masses = known[-1] if known else self.entry(stage) @ ends[stage - 1]
        masses = self.powers(stage).advance(masses, steps - len(known))
        return masses / conserved(masses.sum())

    def firing(self, longest: int) -> Iterator[np.ndarray]:
        """Yield, for each stage, the chance of a spike in each of its first `longest` steps."""
        for stage, steps in enumerate(self.history.steps[1:], 1):
            fired, known = self.chain(stage).fired, self._opening.get(stage, [])[:longest]
            yield np.array([masses[fired] for masses in known])
            if count := min(steps, longest) - len(known):
                first, powers = self.at(stage, len(known)), self.powers(stage)
                yield powers.sequence(powers.matrix[fired], first[None], count)[0]

    @cached_property
    def unseen_error(self) -> float:
        """The share by which a comb that is too fine for the mesh may change the rate."""
        count, found = len(self.history.steps), [0.0]
        for chain in {self.chain(stage) for stage in (0, count // 2, count - 1)}:
            with suppress(ValueError):  # the stage has no stationary rate
                found.append(abs(rate_excess(chain)))
        return max(found)

    @cached_property
    def _opening(self) -> dict[int, list[np.ndarray]]:
        """By stage, the distributions after the steps from a point that a mesh would blur."""
        (inputs, steps, voltage), found = self.history, defaultdict(list)
        if voltage is not None:
            stages, again = tee(k for k, count in enumerate(steps) for _ in range(count))
            refractory = refractory_steps(inputs[0].model, inputs[0].dt)
            followed = while_on_lattice(
                voltage, refractory, (self._motions[inputs[k]] for k in again)
            )
            for atoms, stage in zip(followed, stages, strict=False):
                found[stage].append(atoms.on(self.chain(stage)))
        return found

    def occupied(self, stage: int, steps: int) -> Occupied:
        """Return a stage's chain, weighed by a positive mean of its first `steps` steps."""
        chain, masses = self.chain(stage), [self.at(stage, 0)]
        for leap in np.diff(np.unique(np.linspace(0, steps, 17).astype(np.int64))):
            masses.append(self.powers(stage).advance(masses[-1], leap))
        cells, mean = chain.cells, np.mean(np.abs(masses), axis=0)
        densities = np.add.reduceat(mean[: chain.fired], cells.starts) / cells.widths
        densities += 0.05 / cells.widths.sum()
        held = (mean[chain.fired :].sum() / chain.delay.volumes.sum() + 1e-4) * chain.delay.volumes
        weights = np.append(densities[cells.owners] * cells.volumes, held)
        return Occupied(chain, weights / weights.sum())

    def _lowest(self) -> float:
        """Return a voltage that no stage takes the neuron below."""
        model, voltage = self.history.inputs[0].model, self.history.voltage
        lowest = model.v_reset if voltage is None else min(model.v_reset, voltage)
        bounded = {}
        for neuron, motion in self._motions.items():
            with suppress(ValueError):
                lowest, bounded[neuron] = min(lowest, motion.lowest), motion
        for neuron, steps in zip(self.history.inputs, self.history.steps, strict=True):
            if neuron not in bounded:
                lowest -= _fall(self._motions[neuron], lowest, steps)
        # One stage's noise may spread what another has left at its own depth.
        return min([lowest, *(motion.released_at(lowest).depth() for motion in bounded.values())])

    def _common_widths(self, lowest: float) -> tuple[np.ndarray, np.ndarray]:
        releases = [(neuron, motion, _AT_RESET) for neuron, motion in self._motions.items()]
        if (voltage := self.history.voltage) is not None:
            first = self.history.inputs[1]
            releases.append((first, self._motions[first].released_at(voltage), _AT_START))
        wanted, scale = [], self.level.cell_scale
        for neuron, motion, share in releases:
            flow, model = motion.flow(lowest), motion.model
            probes, widths = cell_widths(motion, flow, neuron.input_correlation, np.inf)
            point = np.array([model.v_reset])
            noise = np.sqrt(motion.displacement(point, flow(point)).variance)
            near = share * np.maximum(noise, 3e-3 * (model.v_th - lowest))
            near = (near + _GROWTH * np.abs(probes - point)) * scale
            wanted.append((probes, np.minimum(widths, near)))
        if lowest == model.v_min:  # a floor gathers mass in a point
            heights = np.append(0.0, np.geomspace(1e-4, 1.0, 40)) * (model.v_th - lowest)
            wanted.append((lowest + heights, (10 * heights[1] + 2 * heights) * scale))
        probes = np.unique(np.concatenate([own for own, _ in wanted]))
        return probes, np.min([np.interp(probes, *own) for own in wanted], axis=0)


def conserved(mass: float) -> float:
    """Return a distribution's `mass`, to divide by, if it differs from 1 by round-off alone."""
    if not abs(mass - 1) <= _MASS_DRIFT:
        raise AccuracyError(f"The computation broke down: its total probability became {mass:.9g}.")
    return mass


def between(new: NeuronChain, old: NeuronChain) -> np.ndarray:
    """Return the matrix that takes a distribution on `old`'s states to `new`'s."""
    return np.eye(new.size) if new is old else new.projection(old)


def _fall(motion: Motion, top: float, steps: int) -> float:
    """Bound how far below `top` a voltage that nothing pushes back gets in `steps` steps."""
    model, fall = motion.model, 0.0
    spreads = np.sqrt(6.0 - 2 * np.log(motion.level.accuracy))
    for _ in range(8):
        step = motion.rough_displacement(top - np.linspace(0.0, fall, 20))
        reach = steps * np.maximum(-step.mean, 0) + spreads * np.sqrt(steps * step.variance)
        if (bound := float(np.max(reach - np.minimum(step.least, 0)))) <= fall:
            return fall
        fall = 1.1 * bound
    raise ValueError(
        f"The voltage of {model!r} runs off downward ever faster in one of the stages. "
        "Give it a floor v_min, or shorten that stage."
    )
