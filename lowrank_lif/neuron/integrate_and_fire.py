"""An integrate-and-fire neuron behind the protocol: its voltage on a mesh, and a delay line."""

from functools import cached_property
from math import inf

import numpy as np

from .. import tuning
from .._memo import Memo
from ..inputs.wiring import DrivenNeuron
from ..model.neurons import SWITCHED_OFF
from .lattice.clocklike import AgeChain, clocklike_intervals
from .lattice.corrected import CorrectedChain
from .lattice.diagnosis import diagnose
from .lattice.lasting import lattice_period, with_threshold_midway
from .level import REACH, Level
from .matrix_chain import MatrixChain
from .mesh.refinement import adaptive_chain, held_chain
from .mesh.transient import VoltageTransient
from .mesh.uniform import Mesh
from .multivariate.discretisation import MultivariateDiscretisation
from .multivariate.events import variables
from .multivariate.mean_field import MeanField
from .multivariate.transient import MultivariateTransient
from .orbits import Orbits
from .protocol import Discretisation, Smoothness
from .transient import History, NeuronTransient
from .voltage.chain import VoltageChain
from .voltage.free_membrane import require_threshold, with_ceiling, with_common_ceiling
from .voltage.motion import Motion
from .voltage.rheobase import period_without_input
from .voltage.tails import Tails, may_have_several_wells


def integrate_and_fire(neuron: DrivenNeuron, mesh: Mesh | None, corrected: bool) -> Discretisation:
    """Return the discretisation of a neuron with a voltage, and perhaps further variables."""
    if variables([neuron]):
        return MultivariateDiscretisation(with_ceiling(neuron))
    return VoltageDiscretisation(neuron, mesh, corrected)


class VoltageDiscretisation(Discretisation):
    """A neuron on the user's `mesh`, or on an adaptive one.

    Only if it is `corrected` does it give more than its chain would: a user who has fixed the mesh
    or the basis wants to see their effect.
    """

    _like: "VoltageDiscretisation | None"

    def __init__(self, neuron: DrivenNeuron, mesh: Mesh | None, corrected: bool) -> None:
        self._stated = neuron
        if not mesh or neuron.v_th >= SWITCHED_OFF:
            neuron = with_ceiling(neuron, keeps_reset=bool(mesh))
        corrected = corrected and neuron.v_th < inf
        self._neuron = with_threshold_midway(neuron, lattice_period([neuron]) if corrected else 0.0)
        self._cells = mesh and mesh._cells(neuron.model)
        self._kind = CorrectedChain if corrected and neuron.model._fires else VoltageChain
        self._motions, self._chains = Memo(), Memo()
        period = period_without_input(neuron) if corrected else None
        self._orbits = Orbits(np.array([[period]])) if period else None

    def orbits(self, level: Level) -> Orbits | None:
        return self._orbits

    def check(self, level: Level) -> None:
        _ = self._motion(level).lowest

    def smoothness(self, level: Level) -> Smoothness:
        return diagnose(self._motion(level)).smoothness

    def ripples_cancel(self, level: Level) -> bool:
        # If one step can take it from the reset to threshold, ripples have no time to cancel.
        traits = diagnose(self._motion(level))
        return traits.gap > REACH * traits.noise

    def is_clocklike(self, level: Level) -> bool:
        return bool(self._neuron.streams) and diagnose(self._motion(level)).is_clocklike

    def chain(self, level: Level) -> MatrixChain:
        known = clocklike_intervals(self._motion(level)) if level.detail.by_age else None
        if known is None or len(known) > tuning.MAX_STATES:
            return self._on_cells(level)
        return self._chains(("by age", level), lambda: AgeChain(self._motion(level), known))

    def _on_cells(self, level: Level) -> VoltageChain:
        if cells := self._cells:
            motion = self._motion(Level(tuning.FIXED_MESH_ACCURACY))
            return self._chains(None, lambda: VoltageChain(motion, cells, None))
        motion = self._motion(level)
        if like := self._like:
            return self._chains(level, lambda: held_chain(motion, like._on_cells(level)))
        return self._chains(level, lambda: adaptive_chain(motion, self._kind))

    def transient(self, history: History, level: Level) -> NeuronTransient:
        # A later stage may bring input that it filters.
        kind = MultivariateTransient if variables(history.inputs) else VoltageTransient
        return kind(with_common_ceiling(history, level), level)

    def _motion(self, level: Level) -> Motion:
        return self._motions(level, lambda: Motion(self._with_one_state, level))

    @cached_property
    def _with_one_state(self) -> DrivenNeuron:
        """The neuron, if it has just one stationary state. Its way from a start needs none."""
        require_threshold(self._neuron)
        if may_have_several_wells(self._stated.model) and not self._cells:
            Tails(self._stated).require_one_state()
            if self._orbits and (rests := MeanField(self._stated).rests):
                raise ValueError(
                    f"{self._stated.model._as_stated()!r} has two stable states without input: one "
                    f"at rest at {rests[0].voltage:.3g} mV, and one firing from its reset. For the "
                    "second, give it a floor v_min at its reset."
                )
        return self._neuron
