"""How one neuron's voltage moves in a step, and how far down it goes."""

from copy import copy
from functools import cached_property
from math import log
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...inputs.fine_law import law_with_cuts
from ...inputs.jumps import Maps, StepInput
from ...inputs.laws import REAL_ATOM, Law
from ...inputs.streams import Stream
from ...inputs.wiring import DrivenNeuron
from ...model.checks import store
from ...model.neurons import VoltageModel
from ..level import POINT_ATOMS, Level
from .flow import Flow
from .tails import tails_of


class Displacement(NamedTuple):
    """One step's change of the voltage (mV), at each of several voltages."""

    mean: np.ndarray
    variance: np.ndarray
    least: np.ndarray
    most: np.ndarray
    fall: np.ndarray  # the size of the downward jumps that carry the variance
    rise: np.ndarray

    def steepness(self, against: float) -> np.ndarray:
        """Return the rate (1/mV) at which the density decays against the mean motion.

        `against` is +1 for the decay upward and -1 for that downward. Finite jumps make tails
        heavier than a diffusion's.
        """
        jump = np.maximum(self.rise if against > 0 else self.fall, 1e-9)
        diffusive = -2 * against * self.mean / np.maximum(self.variance, 1e-24)
        return np.sign(diffusive) * np.log1p(jump * np.abs(diffusive)) / jump


def longest_rescue(law: Law) -> float:
    """Return from how far above threshold (mV) a jump of `law` can still prevent a spike."""
    shifts, totals = law.points.T
    return max(float(np.max(-shifts * np.exp(np.minimum(totals, 5.0)))), 0.0)


class Motion:
    """A neuron's drift, and the `law` of its jumps, of which those marked `is_atom` do occur.

    `drift_error` (mV) loosens its flow, where that serves only to choose cells.
    """

    def __init__(self, neuron: DrivenNeuron, level: Level, drift_error: float = 0.0) -> None:
        self._drift_error = drift_error or tuning.NEGLIGIBLE_SHARE * level.accuracy
        self.neuron, self.dt, self.level = neuron, neuron.dt, level
        self.model: VoltageModel = neuron.model
        self.input = StepInput.of(neuron.streams, neuron.v_th, level.atoms)
        self.law, heaviest = self.input.law, self.input.law.masses.max()
        least = min(REAL_ATOM * (1 - heaviest), heaviest) if self.input.is_thinned else 0.0
        self.is_atom = self.law.masses >= least
        self._flows: dict[float, Flow] = {}

    def may_fire_from(self, voltage: float) -> bool:
        """Tell whether some jumps make a neuron at `voltage` fire, and others do not."""
        masses, v_th = self.law.masses, self.model.v_th
        fires = Maps.of(self.law.points, v_th).after(voltage) >= v_th
        rarer = min(masses[fires].sum(), masses[~fires].sum())
        return bool(rarer >= tuning.NEGLIGIBLE_SHARE * self.level.accuracy * (1 - masses.max()))

    def finer_law(self, voltage: float) -> Law:
        """Return `law` with far more atoms; if it can, with the exact firing from `voltage`."""
        streams, v_th, many = self.neuron.streams, self.model.v_th, POINT_ATOMS * self.level.atoms
        if cut := law_with_cuts(streams, (v_th - voltage,), self.level.atoms, many // 2):
            return cut
        return StepInput.of(streams, v_th, many // (4 if self.law.points[:, 1].any() else 1)).law

    def flow(self, lowest: float) -> Flow:
        """Return the flow of the voltages from `lowest` to threshold."""
        if lowest not in self._flows:
            ceiling = self.model.v_th + longest_rescue(self.law) + 0.1
            self._flows[lowest] = Flow(self.model, self.dt, lowest, ceiling, self._drift_error)
        return self._flows[lowest]

    def displacement(self, voltages: np.ndarray, drifted: np.ndarray) -> Displacement:
        """Describe the steps from `voltages`, which the drift alone takes to `drifted`."""
        (shifts, totals), masses = self.law.points.T, self.law.masses
        pulls = np.outer(drifted - self.model.v_th, np.expm1(-totals)) if totals.any() else 0.0
        jumps = np.atleast_2d(shifts + pulls)
        mean = jumps @ masses
        drift = drifted - voltages
        # Third over second moment: the jump size for sparse events, the spread for dense ones.
        sizes = [
            (part**3 @ masses) / np.maximum(part**2 @ masses, 1e-300)
            for part in (np.maximum(mean[:, None] - jumps, 0), np.maximum(jumps - mean[:, None], 0))
        ]
        variance = (jumps - mean[:, None]) ** 2 @ masses
        found = drift + mean, variance, drift + jumps.min(axis=1), drift + jumps.max(axis=1), *sizes
        return Displacement(*np.broadcast_arrays(*found))

    def rough_displacement(self, voltages: np.ndarray) -> Displacement:
        """Describe the steps from `voltages` without a flow, taking the drift for a leak's."""
        drifts = -np.expm1(-self.dt / self.model.tau_m) * self.model._drift(voltages)
        return self.displacement(voltages, voltages + drifts)

    def under(self, streams: tuple[Stream, ...]) -> "Motion":
        """Return it under some of its input, with the flows that it has found so far."""
        found = Motion(self.neuron._replace(streams=streams), self.level, self._drift_error)
        found._flows = dict(self._flows)
        return found

    def on_level(self, level: Level) -> "Motion":
        """Return it with the jumps of another level, and its own drift and depth."""
        found = Motion(self.neuron, level, self._drift_error)
        found._flows, found.lowest = dict(self._flows), self.lowest
        return found

    def released_at(self, voltage: float) -> "Motion":
        """Return it with its reset moved: a chain takes the step from its reset exactly."""
        moved = copy(self)
        moved.model = copy(self.model)
        store(moved.model, v_reset=voltage)
        return moved

    def down_to(self, lowest: float) -> "Motion":
        """Return it with `lowest` set, for voltages that other input has left there."""
        moved = copy(self)
        moved.lowest = lowest
        return moved

    @property
    def rarity(self) -> float:
        """Minus the logarithm of the share of the probability that may lie below `lowest`."""
        return -log(tuning.NEGLIGIBLE_SHARE * self.level.tail)

    @cached_property
    def lowest(self) -> float:
        """A voltage so low that what happens below it does not matter."""
        return self.foot_below(self.model.v_reset)

    def foot_below(self, start: float) -> float:
        """Return such a voltage for a neuron that starts anew from `start`."""
        return tails_of(self.neuron).foot(start, self.rarity, self.level.detail.power)
