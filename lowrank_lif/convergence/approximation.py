"""A population at one resolution, as a statistic sees it."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from .._refinement import Part
from .._resources import TooLargeError
from ..joint.embedded import Embedded
from ..joint.system import JointSystem, Solved
from ..joint.tensor_trains import needs_train
from ..neuron.level import Detail, Level
from ..neuron.orbits import Orbits
from ..neuron.protocol import NeuronChain
from ..reduction.modes import Mode
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tuning import Fitted
from .engine import Engine
from .needs import Needs, purpose_of
from .resolution import Resolution

# The share of its surrogate's rate below which a neuron in a circuit counts as silent. Its basis is
# made for the surrogate, and gives lower rates with any sign.
UNRESOLVED: Fitted[float] = 1e-5


class Approximation:
    """The chains and systems that `engine` has at one `resolution`, for a statistic's `needs`.

    A statistic asks it the same things whether or not there are synapses, and whatever the basis.
    It notes what was read, which tells the error control the parts that the result depends on.
    """

    def __init__(
        self,
        engine: Engine,
        resolution: Resolution,
        needs: Needs,
        detail_of: Callable[[Needs], Detail],
    ) -> None:
        self.engine, self._detail_of = engine, detail_of
        self.needs, self.resolution = needs, resolution.with_detail(detail_of(needs))
        #: The time step, ms, and the time steps in a second.
        self.dt, self.per_second = engine.population.dt, 1000.0 / engine.population.dt
        #: Those of "basis" and "solver" on which something that was read depends.
        self.parts_used: set[Part] = set()
        self._read: dict[tuple[int, Level], None] = {}
        self._is_reached = engine.wiring.is_reached

    def needing(self, needs: Needs) -> "Approximation":
        """Return it for other `needs`, which a statistic has for one of its ingredients."""
        found = copy(self)  # which shares the notes of what was read
        found.needs, found.resolution = needs, self.resolution.with_detail(self._detail_of(needs))
        return found

    def coarsest(self) -> "Approximation":
        """Return it at the resolution from which its own was refined, for a rough first pass."""
        first = self.resolution
        while first.coarser:
            first = first.coarser
        return Approximation(self.engine, first, self.needs, self._detail_of)

    def steps_in(self, time: float) -> int:
        """Return the time steps in a `time` (ms) that is known to be a whole number of them."""
        return round(time / self.dt)

    def original(self, neuron: int) -> int:
        """Return the first neuron that is an exact copy of this one, and stands for it."""
        return self.engine.wiring.originals[neuron]

    def groups(self, neurons: Iterable[int]) -> list[tuple[int, ...]]:
        """Split `neurons`, with all that reach them, into groups that are independent."""
        return self.engine.groups(neurons)

    def orbits(self, neuron: int) -> Orbits | None:
        """Return a neuron's intervals if it fires without any input. They need no chain."""
        return self.engine.neuron(neuron).orbits(*self.resolution.levels([neuron]))

    def chain(self, neuron: int) -> NeuronChain:
        """Return the chain that has a neuron's states; with synapses, that of its surrogate."""
        (level,) = self.resolution.levels([neuron])
        self._read[neuron, level] = None
        return self.engine.chain(neuron, level)

    def system(self, group: Sequence[int]) -> JointSystem:
        """Return the system of a `group` of neurons, not yet solved."""
        purpose = purpose_of(self.engine, self.needs, group)
        system = self.engine.system(group, self.resolution, purpose)
        self._read |= dict.fromkeys(zip(group, self.resolution.levels(group), strict=True))
        self.parts_used |= parts_of(system)
        return system

    def solved(self, group: Sequence[int]) -> Solved:
        """Return that system with its stationary distribution."""
        self.system(group)  # which notes what is read
        purpose = purpose_of(self.engine, self.needs, group)
        return self.engine.solved(group, self.resolution, purpose)

    def train(self, group: Sequence[int]) -> TensorTrain:
        """Return the core of that distribution as a train."""
        self.system(group)
        return self.engine.train(group, self.resolution, purpose_of(self.engine, self.needs, group))

    def needs_train(self, group: Sequence[int], format: str | None = None) -> bool:
        """Tell whether that distribution is to be solved as a train."""
        # A basis of the user's need not conserve mass, which the train solver relies on.
        return not self.engine.choices.projector and needs_train(self.system(group), format)

    def tucker(self, group: Sequence[int]) -> Tucker:
        """Return the distribution of `solved` over the neurons' states."""
        return self.solved(group).distribution

    def masses(self, neuron: int) -> np.ndarray:
        """Return a distribution over a neuron's states that covers about what its own does."""
        return self.chain(neuron).stationary

    def alone(self, neuron: int) -> Mode | Embedded:
        """Return the least system that has a neuron's spikes, as one chain in its coordinates."""
        (group,) = self.groups([neuron])
        return self.solved(group).alone(group.index(neuron))

    def require_response(self, neuron: int, name: str) -> None:
        """Refuse the statistic `name` if the response of a neuron to its input is not known."""
        if self._is_reached(neuron):
            raise ValueError(
                f"Cannot give {name}: it is given only for a neuron that no synapse reaches. "
                "Replace its synapses by Poisson sources, or follow a small step of the input with "
                "evolve()."
            )

    def by_drive(self, neuron: int) -> tuple[Mode | Embedded, np.ndarray]:
        """Return `alone`, and by how much a mV of drive moves its coordinates, per second."""
        (mode,) = self.solved([neuron]).system.modes
        change = mode.chain.drive_effect(mode.chain.stationary)
        return mode, mode.represent(change) * self.per_second

    def intervals(self, neuron: int) -> NeuronChain | Embedded:
        """Return what knows its intervals best: its own chain, unless synapses reach it."""
        found = self.alone(neuron) if self._is_reached(neuron) else None
        return found if isinstance(found, Embedded) else self.chain(neuron)

    def probability(self, neuron: int) -> float:
        """Return the probability of a spike in a time step; 0 if it cannot be told from none."""
        found = self.signed_probability(neuron)
        return found if found > self.least_probability(neuron) else 0.0

    def signed_probability(self, neuron: int) -> float:
        """Return the probability of a spike as the system gives it, perhaps below 0 by error."""
        if not (self.engine.choices.projector or self._is_reached(neuron)):
            return self.chain(neuron).rate
        (group,) = self.engine.groups([neuron], dense=False)
        if not needs_train(system := self.system(group)):
            return self.alone(neuron).rate
        rows = system.spike_factors(group.index(neuron))
        return self.train(group).map_modes([row[None] for row in rows]).sum()

    def gains_of_finer_meshes(self, neuron: int) -> tuple[float, float]:
        """Return what each of the next two meshes adds to the probability of a spike.

        Both are 0 where a neuron's chain alone does not tell, or those meshes are out of reach.
        """
        if self._is_reached(neuron) or not self.engine.choices.is_adaptive:
            return 0.0, 0.0
        (level,) = self.resolution.levels([neuron])
        try:
            levels = level, level.finer(), level.finer().finer()
            own, finer, finest = (self.engine.chain(neuron, each).rate for each in levels)
        except (TooLargeError, AccuracyError):
            return 0.0, 0.0
        return finer - own, finest - finer

    def least_probability(self, neuron: int) -> float:
        """Return the least probability of a spike in a time step that can be told from none."""
        if not self._is_reached(neuron):
            return tuning.SILENT
        return max(UNRESOLVED * self.chain(neuron).rate, tuning.SILENT / tuning.NEGLIGIBLE_SHARE)

    def is_undriven(self, neuron: int) -> bool:
        """Tell whether no events at all reach a neuron."""
        return not self.chain(neuron).neuron.streams

    def is_silent(self, neuron: int) -> bool:
        """Tell whether a neuron never fires. A poor basis of the user's does not make it so."""
        if self._is_reached(neuron) and not self.engine.choices.projector:
            return not self.probability(neuron)
        return not self.orbits(neuron) and self.chain(neuron).rate <= tuning.SILENT

    def keeps_zeros(self, neurons: Sequence[int]) -> bool:
        """Tell whether spikes that cannot occur together have a probability of exactly 0.

        A circuit's neurons are always reduced, which leaves a small one.
        """
        return not self._is_reached(*neurons)

    def unseen(self, is_corrected: bool = False) -> dict[Part, float]:
        """Return the relative errors that no refinement shows, as its chains measure them.

        Meshes that blur a lattice of voltages inflate a neuron's rate, and may misplace its spikes.
        That counts unless the result `is_corrected` for it.
        """
        chains = list(dict.fromkeys(self.engine.chain(*each) for each in self._read))
        blurs = [chain.rate_noise for chain in chains]
        if not is_corrected:
            blurs += [tuning.RATE_BIAS * abs(chain.rate_excess) for chain in chains]
            # A spike in the wrong step hardly moves a rate, a voltage, or another neuron's spikes.
            is_rate = self.needs.is_moment and len(self.needs.neurons) == 1
            if not (is_rate or self.needs.voltages):
                own = (x for x in self._read if x[0] in map(self.original, self.needs.neurons))
                blurs += [self.engine.chain(*each).timing_error for each in own]
        if len(set(self.needs.neurons)) > 1:
            blurs += [chain.shared_noise for chain in chains]
        ranges = max((chain.range_error for chain in chains), default=0.0)
        return {"mesh": max(blurs, default=0.0), "ranges": ranges}

    def unseen_in_rate(self, neuron: int) -> dict[Part, float]:
        """Return `unseen` for a neuron's rate, from which its chain's `rate_excess` is taken out.

        If synapses reach it, that excess is only its surrogate's, so the lattice still counts.
        """
        return self.unseen(is_corrected=not self._is_reached(neuron))


def parts_of(system: JointSystem) -> set[Part]:
    """Return those of "basis" and "solver" on which the results of `system` depend."""
    found: set[Part] = set() if system.is_independent else {"solver"}
    return found | {"basis"} if any(mode.dropped for mode in system.modes) else found
