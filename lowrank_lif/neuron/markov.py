"""A `MarkovNeuron` behind the protocol. Its states are exact, so a level refines only its input."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from .. import tuning
from .._memo import Memo
from .._resources import TooLargeError, check_memory
from ..inputs.fine_law import law_with_cuts
from ..inputs.interpolation import JumpNodes
from ..inputs.jumps import ATOMS, StepInput
from ..inputs.laws import ROUND_OFF, Law
from ..inputs.streams import Stream
from ..inputs.wiring import DrivenNeuron
from ..tensor.chains.listed import closed_classes
from .level import POINT_ATOMS, UNIFORM_SHARE, Level
from .matrix_chain import MatrixChain
from .protocol import Discretisation, NeuronChain, Smoothness
from .step_scan import Features, scan
from .transient import History, NeuronTransient
from .transition_table import Entries, flattened


class MarkovNeuronChain(MatrixChain):
    """The user's chain, under its input as `level` resolves it.

    `matrices` caches its transition matrices, and `scans` their features under each input.
    """

    is_exact = True

    def __init__(self, neuron: DrivenNeuron, level: Level, matrices: Memo, scans: Memo) -> None:
        self.neuron, self._matrices, self._scans = neuron, matrices, scans
        size, many = neuron.model._size, POINT_ATOMS * level.atoms
        law, _, is_thinned = self._quadrature = StepInput.of(neuron.streams, 0.0, many)
        affordable = max(level.atoms, tuning.MAX_STEP_ENTRIES / (10 * size**2))
        is_few = len(law.masses) < affordable and not is_thinned
        # Quadrature is of first order at sharp features, and needs far more atoms.
        cuts = () if is_few else tuple(self._features.cuts)
        if cuts and (cut := law_with_cuts(neuron.streams, cuts, many, level.atoms)):
            law, is_few = cut, len(cut.masses) < affordable
        found = StepInput(law, is_few, is_thinned)
        super().__init__(neuron, level, found, size, neuron.model.spiking)
        self.atoms = many if is_few or cuts else level.atoms

    def entries(self, jumps: np.ndarray) -> list[Entries]:
        found, job = [], f"A step of {self.size} states for {len(jumps)} values of the input"
        for k, matrix in enumerate(map(self._step, jumps[:, 0].tolist())):
            rows, columns = np.nonzero(matrix)
            check_memory(100.0 * len(jumps) * len(rows), job, "Give it fewer states.")
            found.append(Entries(np.array(k), rows, columns, matrix[rows, columns]))
        return [flattened(*found)]

    def under(self, streams: tuple[Stream, ...]) -> "MarkovNeuronChain":
        neuron = self.neuron._replace(streams=streams)
        return MarkovNeuronChain(neuron, self.level, self._matrices, self._scans)

    def interpolation(self) -> JumpNodes:
        edges = [shift + ROUND_OFF for shift in self._features.cuts]
        return JumpNodes.interpolating(self.input.law, self.level.atoms, True, edges)

    def spread_out(self, masses: np.ndarray, lasting: bool) -> np.ndarray:
        scale = max(self.rate, 1e-9) if lasting else 1.0
        return np.abs(masses) + UNIFORM_SHARE * scale / self.size

    def _step(self, jump: float) -> np.ndarray:
        return self._matrices((self.neuron.model, jump), lambda: self.neuron.model._matrix(jump))

    @cached_property
    def memory(self) -> float:
        with suppress(ValueError):  # a stage of an evolution needs no stationary state
            future = np.abs(self.future_spikes) @ self.stationary
            return max(future / max(self.rate, tuning.SILENT), 1.0)
        return 1.0

    @cached_property
    def rate_noise(self) -> float:
        is_cut = self.input.law is not self._quadrature.law
        return 0.0 if is_cut else self._misplaced() / max(self.rate, tuning.SILENT)

    @cached_property
    def shared_noise(self) -> float:
        # Shared input is a plain quadrature, even where the neuron's own law has been cut. Neurons
        # covary by how their spikes vary with the input, so its error is judged against that.
        is_shared = self.input.is_thinned and self.neuron.input_correlation
        if not is_shared or not len(self._features.cuts):
            return 0.0
        effects, masses = self._effects(self.input.law), self.input.law.masses
        mean = masses @ effects
        variance = masses @ (effects - mean) ** 2
        plain = self._quadrature.law
        missed = plain.masses @ (self._effects(plain) - mean) ** 2 - variance
        return float(np.hypot(missed, self._misplaced() * np.ptp(effects)) / (variance or np.inf))

    def _effects(self, law: Law) -> np.ndarray:
        """Return how many more spikes than average follow a step with each atom of `law`."""
        table = self.table(exact=False)
        at_nodes = table.values @ (self.future_spikes[table.rows] * self.stationary[table.columns])
        return table.nodes.spread(law.points) @ at_nodes

    def _misplaced(self) -> float:
        """Return the spikes a step that a quadrature may gain or lose at the discontinuities."""
        if not self.input.is_thinned:
            return 0.0
        law, effects = self._quadrature.law, []
        # Half of the atom beside a discontinuity may belong on its other side.
        for shift, change in self._features.discontinuities.items():
            beside = law.masses[np.argsort(np.abs(law.points[:, 0] - shift))[:2]].min()
            effects.append(0.5 * beside * self.future_spikes @ change @ self.stationary)
        return float(np.linalg.norm(effects))

    @property
    def _features(self) -> Features:
        """Where the transition matrix changes sharply with the input. All levels share one scan."""
        streams = self.neuron.streams

        def make() -> Features:
            law = StepInput.of(streams, 0.0, ATOMS).law
            if len(law.masses) == 1:
                return Features(np.zeros(0), {})
            return scan(self.neuron.model, law, self._step)

        return self._scans((self.neuron.model, streams), make)


class MarkovDiscretisation(Discretisation):
    """A `MarkovNeuron` with its input. Meshes and their corrections do not concern it."""

    def __init__(self, neuron: DrivenNeuron, *_: object) -> None:
        if (size := neuron.model._size) > tuning.MAX_STATES:
            raise TooLargeError(f"step has {size} states, and the limit is {tuning.MAX_STATES}.")
        self._neuron, self._chains, self._scans = neuron, Memo(), Memo()
        # Levels mostly meet the same values of the input, and the user's function may be slow.
        self._matrices = Memo(max(4, tuning.BLOCK_ENTRIES // (size**2 + 100)))

    def check(self, level: Level) -> None:
        chain = self.chain(level)
        if len(classes := closed_classes(chain.dense_mean)) > 1:
            jumps = chain.input.law.points[:, 0]
            given = f"from {jumps.min():g} to {jumps.max():g}" if len(jumps) > 1 else "of 0"
            raise ValueError(
                f"{self._neuron.model!r} has no unique stationary state under a summed input "
                f"{given} mV a step: it has {len(classes)} sets of states that it never leaves, "
                f"such as those of the states {classes[0][0]} and {classes[1][0]}. Connect them."
            )

    def smoothness(self, level: Level) -> Smoothness:
        is_enumerated = len(self.chain(level).input.law.masses) < level.atoms
        return Smoothness.SMOOTH if is_enumerated else Smoothness.ERRATIC

    def chain(self, level: Level, neuron: DrivenNeuron | None = None) -> MarkovNeuronChain:
        key = neuron or self._neuron, Level(level.accuracy)
        return self._chains(key, lambda: MarkovNeuronChain(*key, self._matrices, self._scans))

    def transient(self, history: History, level: Level) -> NeuronTransient:
        return _MarkovTransient(history, self, level)


class _MarkovTransient(NeuronTransient):
    def __init__(self, history: History, owner: MarkovDiscretisation, level: Level) -> None:
        super().__init__(history)
        self._owner, self._level = owner, level

    def chain(self, stage: int) -> NeuronChain:
        return self._owner.chain(self._level, self.history.inputs[stage])
