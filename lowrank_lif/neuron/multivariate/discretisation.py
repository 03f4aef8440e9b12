"""A neuron with further variables behind the protocol."""

from functools import cached_property

from ..._memo import Memo
from ...inputs.wiring import DrivenNeuron
from ...model.variables import Variable
from ..lattice.diagnosis import diagnose
from ..level import PILOT_ACCURACY, Level
from ..mesh.refinement import moved_edges
from ..orbits import Orbits
from ..protocol import Discretisation, Smoothness
from ..transient import History, NeuronTransient
from ..voltage.cells import Cells
from ..voltage.free_membrane import require_threshold, with_common_ceiling
from . import events
from .basins import resting_point, solvable_basins
from .chain import MultivariateChain
from .mean_field import MeanField
from .meshes import MeshPlan, Pilot, unfiltered
from .pilot import chain_on, piloted
from .return_map import orbits
from .transient import MultivariateTransient


class MultivariateDiscretisation(Discretisation):
    """A neuron with its input, on cells whose ranges a rough solution has set."""

    _like: "MultivariateDiscretisation | None"

    def __init__(self, neuron: DrivenNeuron) -> None:
        self._neuron, self._variables = neuron, events.variables([neuron])
        self._chains, self._orbits = Memo(), Memo()

    def check(self, level: Level) -> None:
        require_threshold(self._neuron)
        _ = unfiltered(self._neuron, 0.0, level).lowest
        MeanField(self._neuron).require_bounded()

    def orbits(self, level: Level) -> Orbits | None:
        if self._neuron.streams or resting_point(self._neuron):
            return None
        if not (usual := solvable_basins(self._neuron).usual):
            return None
        return self._orbits(level.accuracy, lambda: orbits(MeanField(self._neuron), usual, level))

    def smoothness(self, level: Level) -> Smoothness:
        if self.orbits(level):  # they may be chaotic, and cells can only blur them
            return Smoothness.ERRATIC
        plan = MeshPlan(self._neuron, self._variables, self._piloted[0], level)
        if plan.blurs_bursts:
            return Smoothness.ERRATIC
        own = diagnose(plan.motion).smoothness if plan.is_sudden else Smoothness.SMOOTH
        # A filter that is over within a step holds the input's atoms, which its cells only sample.
        if own and any(variable.tau < self._neuron.dt for variable in self._variables):
            return Smoothness.ERRATIC
        # However smooth the input, the density keeps a kink where the drift at threshold turns.
        return max(own, Smoothness.STEPPED)

    @cached_property
    def ripple_width(self) -> float | None:
        # Cells that are wider than the lattice all blur it alike, so their levels would agree.
        if self._like:
            return self._like.ripple_width
        plan = MeshPlan(self._neuron, self._variables, self._piloted[0], Level(PILOT_ACCURACY))
        return plan.ripple_width

    def chain(self, level: Level) -> MultivariateChain:
        def make() -> MultivariateChain:
            if self._like and _roles(self._like._variables) == _roles(self._variables):
                return self._held(self._like.chain(level))
            coarser = self.chain(level.coarser) if level.coarser else self._piloted[1]
            found = chain_on(self._neuron, self._piloted[0], level, coarser)
            if known := self.orbits(level):
                found.rate_excess = found.rate * known.period - 1
            return found

        return self._chains(level, make)

    def _held(self, like: MultivariateChain) -> MultivariateChain:
        edges = moved_edges(like.cells.edges, like.neuron.model, self._neuron.model)
        cells = Cells(edges, like.cells.sizes)
        axes = like.axes._replace(variables=self._variables, voltage=cells)
        return MultivariateChain(self._neuron, like.level, axes, like, like.basins)

    def transient(self, history: History, level: Level) -> NeuronTransient:
        return MultivariateTransient(with_common_ceiling(history, level), level)

    @cached_property
    def _piloted(self) -> tuple[Pilot, MultivariateChain]:
        return piloted(self._neuron)


def _roles(variables: tuple[Variable, ...]) -> list[tuple[str, bool]]:
    return [(variable.kind, variable.reversal is None) for variable in variables]
