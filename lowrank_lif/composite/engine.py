"""From a `Composite` to its solved systems, each piece of work done once."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property, partial
from math import prod
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .. import tuning
from .._memo import Memo
from .._resources import TooLargeError
from ..convergence.choices import Choices
from ..convergence.engine import Engine
from ..convergence.resolution import Resolution
from ..convergence.systems import LEAST_RANK, SPIKES, Purpose
from ..inputs.connections import Connections
from ..inputs.wiring import DrivenNeuron, Wiring
from ..joint import costs
from ..joint.system import Solved
from ..model.extensions.composite import Composite
from ..neuron.level import Level
from ..neuron.protocol import DRIVE_DIFFERENCE
from ..reduction.full_model import LargeModel
from ..reduction.modes import Mode
from ..reduction.reductor import NoReduction, Target
from ..tensor.linalg import mode_products, narrowed, unfold
from ..tensor.operators.kronecker import SumOfKronecker
from .basis import VisitedBasis, kicks_of
from .gramians import Visits
from .states import CommonChains, CommonStates
from .step import BuiltStep, PopulationStep
from .system import CompositeSystem, Projected, in_mean_field

Levels = tuple[Level, ...]


class Aims(NamedTuple):
    """The `levels` of all neurons, and the aims of the `basis` (0 without one) and the `solver`.

    The `purpose` tells what a basis must keep.
    """

    levels: Levels
    basis: float
    purpose: Purpose
    solver: float


class CompositeWiring(Wiring):
    """What statistics ask of the wiring. No neuron has a chain of its own, as in a circuit."""

    def __init__(self, engine: "CompositeEngine") -> None:
        super().__init__(engine.population)
        self._engine = engine

    @cached_property
    def originals(self) -> list[int]:
        """Copies in every population stay copies, unless `build` changes their factors."""
        step, first = self._engine.first_step, dict[Hashable, int]()
        each = [Wiring(population).originals for population in self._engine.populations]
        keys = zip(step.kinds, *each, strict=True)
        return [k if step.changes(k) else first.setdefault(key, k) for k, key in enumerate(keys)]

    @cached_property
    def connections(self) -> Connections:
        return Connections(())  # synapses are part of the step, which tells what acts on what

    def is_reached(self, *neurons: int) -> bool:
        return True

    def kinds(self) -> list[list[int]]:
        firsts = self._engine.first_step.kinds
        return [[k for k, own in enumerate(firsts) if own == x] for x in dict.fromkeys(firsts)]

    def components(self, indices: Iterable[int]) -> list[tuple[int, ...]]:
        return [tuple(sorted({*indices, *self._engine.first_step.acting}))]


class CompositeEngine(Engine):
    """Solves a `composite` under the user's `choices`. The `first` level shows how it is wired.

    Its `population` is the first one, which stands for all in what they have in common.
    """

    def __init__(self, composite: Composite, choices: Choices, first: Level) -> None:
        if choices.projector:
            raise ValueError("A Composite finds its own basis: leave basis out, or give a rank.")
        super().__init__(composite.populations[0], choices)
        self.composite, self.populations, self._first = composite, composite.populations, first
        self._engines = [Engine(population, choices) for population in self.populations]
        for each in self._engines:  # a sender's copy in one population need not be one in all
            each.wiring.connections = Connections.of(each.population)
        self.wiring, self._states = CompositeWiring(self), Memo()
        self._steps, self._built = Memo(tuning.MAX_LEVELS), Memo(tuning.MAX_LEVELS)
        self._cores, self._parts = Memo(), Memo(2 * tuning.MAX_LEVELS)
        self._systems = Memo(tuning.CACHED_BYTES, attrgetter("footprint"))

    def neuron(self, which: int | DrivenNeuron) -> CommonStates:
        assert not isinstance(which, DrivenNeuron)
        inputs = tuple(each.chains.surrogate(which, lasting=False) for each in self._engines)
        own = [each.neuron(x) for each, x in zip(self._engines, inputs, strict=True)]
        return self._states(inputs, lambda: CommonStates(inputs, own, bool(self.choices.mesh)))

    def common(self, neuron: int, level: Level) -> CommonChains:
        """Return a neuron's chain in each population."""
        return self.neuron(neuron).on(level)

    @cached_property
    def first_step(self) -> BuiltStep:
        """The user's step on the first level."""
        return self.built((self._first,) * len(self.population))

    def built(self, levels: Levels) -> BuiltStep:
        """Return the user's step with each neuron on its entry of `levels`."""
        return self._built(levels, lambda: self._build(self._population_steps(levels)))

    def driven(self, levels: Levels, neuron: int) -> BuiltStep:
        """Return it with a little more drive for one `neuron`, in every population."""
        return self._build(self._population_steps(levels, neuron))

    def operator(self, neurons: Sequence[int], levels: Sequence[Level]) -> SumOfKronecker:
        fixed = dict(zip(neurons, levels, strict=True))
        every = tuple(fixed.get(k, self._first) for k in range(len(self.population)))
        return self.built(every).keeping(neurons)

    def groups(self, neurons: Iterable[int], dense: bool = True) -> list[tuple[int, ...]]:
        return self.wiring.components(neurons)

    def system(
        self, neurons: Sequence[int], resolution: Resolution, purpose: Purpose = SPIKES
    ) -> CompositeSystem:
        return self._system(*self._path(neurons, resolution, purpose))

    def solved(
        self, neurons: Sequence[int], resolution: Resolution, purpose: Purpose = SPIKES
    ) -> Solved:
        return self._solution(*self._path(neurons, resolution, purpose))

    def _build(self, populations: Sequence[PopulationStep]) -> BuiltStep:
        links = [link for each in self._engines for link in each.wiring.connections.links]
        steps = [own.operator(links) for own in populations]
        return BuiltStep(self.composite.build, steps, populations[0].chains)

    def _population_steps(self, levels: Levels, driven: int | None = None) -> list[PopulationStep]:
        common = list(map(self.common, range(len(levels)), levels))
        occupations = [own.occupation for own in common]

        def step(k: int) -> PopulationStep:
            chains = [own.chains[k] for own in common]
            if driven is not None:
                chains[driven] = chains[driven].driven(DRIVE_DIFFERENCE)
            return PopulationStep(self._engines[k].wiring, levels, chains, occupations)

        return self._steps((levels, driven), lambda: list(map(step, range(len(self._engines)))))

    def _path(
        self, neurons: Sequence[int], resolution: Resolution, purpose: Purpose
    ) -> tuple[tuple[int, ...], tuple[Aims, ...]]:
        """Return the first neurons that can take the place of these, and the aims on their way."""
        kinds, group = self._kinds(self.first_step), tuple(neurons)
        if not resolution.meshes:
            alike = {x: iter([k for k, own in enumerate(kinds) if own == x]) for x in set(kinds)}
            group = tuple(next(alike[kinds[neuron]]) for neuron in neurons)
        # A basis for spikes alone is small, and its error scatters from one mesh to the next. It is
        # kept two refinements ahead, so that this does not pass for the error of the mesh.
        lead = 1.0 if purpose.voltages else tuning.LEVEL_GAIN**2
        kept = Purpose(purpose.voltages, purpose.refires)
        path: list[Aims] = []
        own: Resolution | None = resolution
        while own:
            levels = own._replace(meshes=resolution.meshes).levels(range(len(kinds)))
            basis = own.basis / lead if any(self._reduced(group, levels)) else 0.0
            path.insert(0, Aims(levels, basis, kept if basis else SPIKES, own.solver))
            own = own.coarser
        return group, tuple(dict.fromkeys(path))

    def _kinds(self, step: BuiltStep) -> list[tuple[int, int]]:
        """Return what neurons have in common that get the same mode."""
        return list(zip(step.kinds, self.choices.ranks or [0] * len(step.kinds), strict=True))

    def _reduced(self, group: Sequence[int], levels: Levels) -> list[bool]:
        """Tell whether each neuron gets a basis. It does once a system is as large as a triple."""
        if self.choices.basis == "full":
            return [False] * len(group)
        models = [self._population_steps(levels)[0].models[k] for k in group]
        sizes, choices = [model.chain.size for model in models], self.choices
        whole = prod(sizes) * prod(self.first_step.operator.input_shape[len(levels) :])
        pays = whole > LEAST_RANK * max(max(sizes) ** 2, tuning.DENSE_STATES)
        is_asked = pays or bool(choices.ranks) or choices.basis == "balanced"
        return [
            isinstance(model, LargeModel) or (is_asked and size > LEAST_RANK)
            for model, size in zip(models, sizes, strict=True)
        ]

    def _system(self, group: tuple[int, ...], path: tuple[Aims, ...]) -> CompositeSystem:
        def make() -> CompositeSystem:
            # A tighter solver keeps the bases.
            first = next(k for k, aims in enumerate(path) if aims[:3] == path[-1][:3])
            key = group, path[: first + 1]
            weights, parts = self._parts(key, partial(self._projected, *key))
            acting = [group.index(k) for k in self.first_step.acting]
            return CompositeSystem(weights, parts, acting, path[-1].solver)

        return self._systems((group, path), make)

    def _projected(
        self, group: tuple[int, ...], path: tuple[Aims, ...]
    ) -> tuple[np.ndarray, list[Projected]]:
        """Return the weights of the terms, and the modes of `group` and of the user."""
        built = self.built(path[-1].levels)
        step, count = built.keeping(group), len(group)
        if (size := max(step.input_shape[count:], default=0)) > tuning.MAX_STATES:
            raise TooLargeError(
                f"A mode that build adds has {size} states, and the limit is {tuning.MAX_STATES}."
            )
        least = [min(size, LEAST_RANK) for size in step.input_shape[:count]]
        costs.require_dense_room([*least, *step.input_shape[count:]])  # before any basis is found

        def projected(position: int) -> Projected:
            return Projected.of(self._mode(group, path, position), step._factors[position])

        kinds, known = self._kinds(built), Memo()
        parts = [known(kinds[neuron], partial(projected, k)) for k, neuron in enumerate(group)]
        parts += map(Projected.of_users, step._factors[count:])
        costs.require_dense_room([part.mode.size for part in parts])
        return step.weights, in_mean_field(step.weights, parts)

    def _mode(self, group: tuple[int, ...], path: tuple[Aims, ...], position: int) -> Mode:
        """Return the neuron at `position` in its basis, which the solution before it informs."""
        (levels, aim, purpose, _), neuron = path[-1], group[position]
        models = [own.models[neuron] for own in self._population_steps(levels)]
        rank = self.choices.ranks[neuron] if self.choices.ranks else None
        target = Target(aim, 1.0, rank)  # the terms are projected apart, so the mode needs none
        is_large = isinstance(models[0], LargeModel)
        if not self._reduced(group, levels)[position]:
            return NoReduction(written_out=is_large).reduce(models[0], target)
        built, common = self.built(levels), self.common(neuron, levels[neuron])
        start = common.distributions / len(models)
        if len(path) > 1:
            before, core = self._solution(group, path[:-1])
            old, spanning = before.modes[position], narrowed(unfold(core, position))
            start = common.chains[0].transfer(old.chain) @ old.to_states(spanning)
        kicks = []
        # A large neuron's kicks are costly, and its models know those of their own steps.
        if not is_large or built.changes(neuron):
            occupations = [self.common(k, levels[k]).occupation for k in group]
            kicks = kicks_of(built.keeping(group), position, occupations)
        if purpose.refires and not (chain := common.chains[0]).renews:
            # Keeping the part that has fired acts as a kick, of the variance that the rate has.
            rate = max(float(chain.spike @ common.occupation), tuning.SILENT)
            kicks.append(scipy.sparse.diags_array(chain.spike / rate**0.5))
        voltages = purpose.voltages or neuron in built.acting
        visits = Visits(start, common.distributions, common.stay, kicks, voltages)
        return VisitedBasis(models, common.occupation, visits).reduce(models[0], target)

    def _solution(self, group: tuple[int, ...], path: tuple[Aims, ...]) -> Solved:
        system = self._system(group, path)

        def solve() -> np.ndarray:
            if len(path) == 1:
                return system.solve()
            before, rough = self._solution(group, path[:-1])
            return system.solve(mode_products(rough, system.transfers(before)))

        return Solved(system, self._cores((group, path), solve))
