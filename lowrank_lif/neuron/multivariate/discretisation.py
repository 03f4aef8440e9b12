"""A neuron with further variables behind the protocol, at rest and through stages."""

from contextlib import suppress
from dataclasses import astuple
from functools import cached_property, lru_cache
from math import log, sqrt
from typing import Any

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._memo import Memo
from ...inputs.wiring import DrivenNeuron
from ..lattice.diagnosis import diagnose
from ..level import Level
from ..mesh.transient import lowest_voltage
from ..protocol import Discretisation, Smoothness
from ..transient import History, NeuronTransient
from . import events
from .chain import MultivariateChain
from .meshes import Needs, Pilot, axes_for, unfiltered


class MultivariateDiscretisation(Discretisation):
    """A neuron with its input, on cells whose ranges a rough solution has set."""

    def __init__(self, neuron: DrivenNeuron) -> None:
        self._neuron, self._variables = neuron, events.variables([neuron])
        self._chains = Memo()

    def check(self, level: Level) -> None:
        _ = unfiltered(self._neuron, 0.0, level).lowest

    def smoothness(self, level: Level) -> Smoothness:
        needs = Needs(self._neuron, self._variables, self.pilot, level)
        own = diagnose(needs.motion).smoothness if needs.is_sudden else Smoothness.SMOOTH
        # A filter that is over within a step holds the input's atoms, which its cells only sample.
        if own and any(variable.tau < self._neuron.dt for variable in self._variables):
            return Smoothness.ERRATIC
        # However smooth the input, the density keeps a kink where the drift at threshold turns.
        return max(own, Smoothness.STEPPED)

    def chain(self, level: Level) -> MultivariateChain:
        def make() -> MultivariateChain:
            coarser = self.chain(level.coarser) if level.coarser else self._piloted[1]
            return self._on(self.pilot, level, coarser)

        return self._chains(level, make)

    def transient(self, history: History, level: Level) -> NeuronTransient:
        return MultivariateTransient(history, level)

    @property
    def pilot(self) -> Pilot:
        """What sets the ranges of its cells."""
        return self._piloted[0]

    def _on(self, pilot: Pilot, level: Level, coarser: Any) -> MultivariateChain:
        needs = Needs(self._neuron, self._variables, pilot, level)
        axes = axes_for([needs], needs.lowest, level.widest)
        return MultivariateChain(self._neuron, level, axes, coarser)

    @cached_property
    def _piloted(self) -> tuple[Pilot, MultivariateChain]:
        """Solve roughly, and set the ranges from that solution, until they hold it."""
        model, level, chain = self._neuron.model, Level(tuning.PILOT_ACCURACY), None
        pilot = self._first_guess(level)
        for _ in range(tuning.PILOT_ROUNDS):
            chain, old = self._on(pilot, level, chain), pilot
            spikes = max(abs(chain.rate), tuning.SILENT) * model.tau_m / self._neuron.dt
            pilot = pilot._replace(rarity=float(np.clip(-log(spikes) - 2, 0.0, old.rarity + 6)))
            fits = pilot.rarity < old.rarity + 3
            if self._variables[0].kind == "adaptation":
                pilot = self._with_adaptation(pilot, chain)
                fits &= pilot.depth == old.depth and 0.4 < pilot.spread / old.spread < 1.5
                fits &= abs(pilot.mean - old.mean) < 1.5 * old.spread
            if fits:
                # Rounding keeps the cells the same on machines that differ by round-off.
                return Pilot(*(float(f"{x:.4g}") for x in pilot)), chain
        raise AccuracyError(
            f"No range was found for the adaptation of {model!r}: it may grow without bound under "
            "this input, and have no stationary state."
        )

    def _first_guess(self, level: Level) -> Pilot:
        """Balance the adaptation against the rate that the mean input and its noise suggest."""
        model, dt = self._neuron.model, self._neuron.dt
        if self._variables[0].kind != "adaptation":
            return Pilot()
        (tau, jump, coupling), gap = astuple(model.adaptation), model.v_th - model.v_reset
        voltages = np.linspace(model.v_reset, model.v_th, 9)
        step = unfiltered(self._neuron, 0.0, level).rough_displacement(voltages)
        push = np.median(step.mean) * model.tau_m / dt
        noise = sqrt(np.median(step.variance) * model.tau_m / dt)
        typical = coupling * (min(voltages[4] + push, voltages[4]) - model.v_rest)
        gain = jump * tau / (model.tau_m * gap)
        mean = typical + gain * max(push - typical, 0.2 * noise) / (1 + abs(gain))
        spread = 0.3 * (abs(mean) + abs(jump) + abs(coupling) * noise)
        return Pilot(0.0, 0.0, float(mean), max(float(spread), 1e-6))

    def _with_adaptation(self, old: Pilot, chain: MultivariateChain) -> Pilot:
        model, masses = self._neuron.model, chain.stationary
        values, foot = chain.observable("adaptation").values, float(chain.cells.edges[0])
        mean = float(masses @ values)
        # A distribution that has piled up at one end is wider than it looks.
        spread = sqrt(abs(masses @ (values - mean) ** 2))
        spread = max(spread, 0.25 * abs(mean - old.mean), 1e-4 * abs(model.adaptation.jump), 1e-7)
        at_foot = abs(masses.reshape(-1, chain.sizes[-1])[:, 0].sum()) > 0.1 * chain.level.accuracy
        deeper = at_foot and foot != model.v_min
        return Pilot(
            old.rarity, 2 * old.depth + 2 * spread + 1 if deeper else old.depth, mean, spread
        )


class MultivariateTransient(NeuronTransient):
    """A neuron with further variables through its `history`, on cells that serve all stages.

    From a start at a voltage, the further variables start at 0.
    """

    def __init__(self, history: History, level: Level) -> None:
        super().__init__(history)
        self._level, self._chains = level, Memo(tuning.CACHED_ITEMS)
        variables, inputs = events.variables(history.inputs), list(dict.fromkeys(history.inputs))
        needs = [Needs(own, variables, _pilot(own), level) for own in inputs]
        motions = {each.neuron: each.motion for each in needs}
        lowest = lowest_voltage(history, motions) - max(each.pilot.depth for each in needs)
        if (floor := inputs[0].model.v_min) is not None:
            lowest = max(lowest, floor)
        self._axes = axes_for([*needs, needs[-1]], lowest, np.inf, history.voltage)

    def chain(self, stage: int) -> MultivariateChain:
        neuron = self.history.inputs[stage]
        return self._chains(neuron, lambda: MultivariateChain(neuron, self._level, self._axes))

    def start(self) -> np.ndarray:
        if (voltage := self.history.voltage) is None:
            return super().start()
        return self.chain(0).at_point(voltage - 1e-8, [0.0] * len(self._axes.variables))


@lru_cache(maxsize=256)
def _pilot(neuron: DrivenNeuron) -> Pilot:
    with suppress(ValueError):  # a stage need not have a stationary state
        if events.variables([neuron]):
            return MultivariateDiscretisation(neuron).pilot
    return Pilot()
