"""A neuron with further variables through stages, on cells that serve all of them.

On the way from one stationary state to the next, it can leave the ranges of both: adaptation
overshoots, and it or a slow inhibition outlasts the drive. A rough run finds those excursions.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from math import sqrt
from typing import NamedTuple

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._memo import Memo
from ...inputs.wiring import DrivenNeuron
from ..level import PILOT_ACCURACY, Level
from ..mesh.transient import lowest_voltage, with_margin
from ..transient import History, NeuronTransient
from . import events
from .basins import solvable_basins
from .chain import MultivariateChain
from .meshes import MeshPlan, Pilot, axes_for
from .pilot import other_places, piloted


class Excursions(NamedTuple):
    """Where the `adaptation` goes, each with the input at that time; and how low the voltage."""

    adaptation: tuple[tuple[DrivenNeuron, Pilot], ...] = ()
    lowest: float = np.inf


class MultivariateTransient(NeuronTransient):
    """Its way through a `history`. From a start at a voltage, the further variables start at 0."""

    def __init__(self, history: History, level: Level, beyond: Excursions | None = None) -> None:
        super().__init__(history)
        self._level, self._chains = level, Memo(tuning.CACHED_ITEMS)
        self._beyond = beyond = beyond or _excursions(history)
        variables, inputs = events.variables(history.inputs), list(dict.fromkeys(history.inputs))
        plans = [MeshPlan(own, variables, _stationary(own), level) for own in inputs]
        motions = {each.neuron: each.motion for each in plans}
        lowest = lowest_voltage(history, motions) - max(each.depth for each in plans)
        beside = [MeshPlan(own, variables, x, level) for own in inputs for x in _other_places(own)]
        lowest = min([lowest, *(each.lowest for each in beside)])
        self._noise = max(each.spread for each in plans) + 0.1
        spreads = sqrt(2 * plans[0].motion.rarity)
        lowest = with_margin(min(lowest, beyond.lowest - spreads * self._noise), history, level)
        if (floor := inputs[0].model.v_min) is not None:
            lowest = max(lowest, floor)
        if history.is_mixed:  # a step without input only moves what the others have spread
            plans = [each for each in plans if each.neuron.streams] or plans
        self._plans = [MeshPlan(own, variables, x, level) for own, x in beyond.adaptation] + plans
        widest = level.detail.widest or np.inf
        self._axes = axes_for(self._plans, lowest, widest, history.voltage, beyond.lowest, beside)

    def chain(self, stage: int) -> MultivariateChain:
        neuron = self.history.inputs[stage]

        def make() -> MultivariateChain:
            is_start = self.history.voltage is None and neuron == self.history.inputs[0]
            known = solvable_basins(neuron) if is_start and events.variables([neuron]) else None
            return MultivariateChain(neuron, self._level, self._axes, basins=known)

        return self._chains(neuron, make)

    def start(self) -> np.ndarray:
        if (voltage := self.history.voltage) is None:
            return super().start()
        return self.chain(0).at_point(voltage - 1e-8, [0.0] * len(self._axes.variables))

    def widened(self) -> Excursions | None:
        """Return wider excursions, if it has come near the ends of its ranges."""
        cells, model = self._axes.voltage, self.history.inputs[0].model
        adapts, seen, low = self._axes.variables[0].kind == "adaptation", [], np.inf
        for chain, masses in self._snapshots():
            voltages = masses.reshape(-1, chain.sizes[-1]).sum(axis=0)
            is_reached = np.cumsum(voltages[: cells.size]) > self._level.accuracy
            low = min(low, cells.voltages[is_reached].min(initial=np.inf))
            if adapts:
                values = chain.observable("adaptation").values
                mean = float(masses @ values)
                seen.append((mean, sqrt(abs(masses @ (values - mean) ** 2)), chain.neuron))
        visits, lowest = self._beyond
        near_foot = max(cells.edges[0] + self._noise, cells.voltages[1])
        if low <= near_foot and cells.edges[0] != model.v_min:
            lowest = float(f"{low - 0.3 * (model.v_th - low):.4g}")
        covered = [each.pilot for each in self._plans]
        covered += [Pilot()] * (self.history.voltage is not None)
        for sign in (-1, 1) if adapts else ():
            mean, spread, neuron = max(seen, key=lambda x: sign * x[0])
            outer = max(covered, key=lambda x: sign * x.mean + x.spread)
            if (excess := sign * (mean - outer.mean)) > 0.5 * max(outer.spread, spread) + 1e-3:
                # What has piled up at an end would have gone further.
                wider = Pilot(mean=mean + sign * 0.3 * excess, spread=max(spread, 0.25 * excess))
                visits += ((neuron, wider.rounded()),)
        return None if (visits, lowest) == self._beyond else Excursions(visits, lowest)

    def _snapshots(self) -> Iterator[tuple[MultivariateChain, np.ndarray]]:
        """Yield each stage's chain and distribution at ever longer times, until it has settled."""
        masses = self.start()
        for stage, steps in enumerate(self.history.steps[1:], 1):
            chain, done = self.chain(stage), 0
            slowest = chain.time_constant + max(x.tau for x in chain.variables) / chain.neuron.dt
            while done < steps:
                stride = max(done // 4, chain.stride) if done < 5 * slowest else steps
                masses = self.powers(stage).advance(masses, stride := min(stride, steps - done))
                done += stride
                yield chain, masses


@lru_cache(maxsize=256)
def _stationary(neuron: DrivenNeuron) -> Pilot:
    with suppress(ValueError, AccuracyError):  # a stage need not have a stationary state
        if events.variables([neuron]):
            return piloted(neuron)[0]
    return Pilot()


def _other_places(neuron: DrivenNeuron) -> list[Pilot]:
    with suppress(ValueError):  # likewise
        if events.variables([neuron]):
            return other_places(neuron, _stationary(neuron))
    return []


@lru_cache(maxsize=16)
def _excursions(history: History) -> Excursions:
    found = Excursions()
    for _ in range(tuning.PILOT_ROUNDS):
        wider = MultivariateTransient(history, Level(PILOT_ACCURACY), found).widened()
        if wider is None:
            return found
        found = wider
    raise AccuracyError(
        f"No range was found for the variables of {history.inputs[0].model!r}: they may grow "
        "without bound in one of the stages. Shorten it, or give the neuron a floor v_min."
    )
