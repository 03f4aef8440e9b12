"""A neuron's equations with its input replaced by the mean: where it can rest, or run away."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...inputs.jumps import ATOMS, Maps, StepInput
from ...inputs.wiring import DrivenNeuron
from ...model.adaptation import Adaptation


class Rest(NamedTuple):
    """A fixed point, mV."""

    voltage: float
    adaptation: float


class MeanField:
    """The mean equations of a `neuron`. If it does not adapt, its `adaptation` has no effect."""

    def __init__(self, neuron: DrivenNeuron) -> None:
        self.neuron, self.model = neuron, neuron.model
        self.adaptation: Adaptation = self.model.adaptation or Adaptation(max(neuron.dt, 2.0))
        #: mV. The way to threshold from the reset, or from the rest if that is lower.
        self.span = self.model.v_th - min(self.model.v_reset, self.model.v_rest)
        points, masses = StepInput.of(neuron.streams, neuron.v_th, ATOMS).law
        jumps = Maps.of(points, neuron.v_th)
        #: The mean jump (mV) in a step at threshold, and the mean share that conductances take.
        self.shift, self.contraction = float(masses @ jumps.shifts), float(1 - masses @ jumps.gains)

    def drive(self, voltages: np.ndarray) -> np.ndarray:
        """Return the mean input at `voltages`, as a drive (mV)."""
        move = self.shift + self.contraction * (self.model.v_th - voltages)
        return move * self.model.tau_m / self.neuron.dt

    def held_by(self, voltages: np.ndarray) -> np.ndarray:
        """Return the adaptation (mV) that keeps each of the `voltages` still."""
        return self.model._drift(voltages) + self.drive(voltages)

    def pulled_to(self, voltages: np.ndarray) -> np.ndarray:
        """Return the adaptation (mV) that each of the `voltages` brings about, without spikes."""
        return self.adaptation.coupling * (voltages - self.model.v_rest)

    def excess(self, voltages: np.ndarray) -> np.ndarray:
        """Return ``tau_m dV/dt`` (mV) at `voltages`, once the adaptation has caught up."""
        return self.held_by(voltages) - self.pulled_to(voltages)

    @cached_property
    def voltages(self) -> np.ndarray:
        """Ascending voltages up to threshold, from the floor or from below the lowest rest.

        A user's drift may not hold far down, so it is asked no deeper than needed. Only a negative
        coupling can turn a voltage that rises there into one that falls further down.
        """
        model, depth = self.model, 2 * self.span
        if model.v_min is not None:
            depth = model.v_th - model.v_min
        elif self.adaptation.coupling < 0:
            depth = max(depth, tuning.MAX_DEPTH)
        else:
            while depth < tuning.MAX_DEPTH and self.excess(np.array([model.v_th - depth]))[0] <= 0:
                depth *= 2
        return model.v_th - depth * np.linspace(1.0, 0.0, 2000) ** 2

    def require_bounded(self) -> None:
        """Refuse a coupling that drives a low voltage ever lower."""
        model, coupling = self.model, self.adaptation.coupling
        if coupling < 0 and model.v_min is None and self.excess(self.voltages[:1])[0] <= 0:
            raise ValueError(
                f"{model._as_stated()!r} has no stationary state under its input: with "
                f"coupling={coupling:g}, the adaptation pushes a low voltage down harder than the "
                "leak pulls it up, so it wanders off downward. Weaken the coupling (for a plain "
                "leak, to above -1), or give the neuron a floor v_min."
            )

    @cached_property
    def _turns(self) -> np.ndarray:
        """The positions among `voltages` after which a rising voltage turns into a falling one."""
        is_rising = self.excess(self.voltages) > 0
        return np.flatnonzero(is_rising[:-1] & ~is_rising[1:])

    @cached_property
    def rests(self) -> list[Rest]:
        """The stable fixed points below threshold, from the lowest up."""
        from scipy.optimize import brentq  # slow to import

        model, probes = self.model, self.voltages
        is_held_down = model.v_min is not None and self.excess(probes[:1])[0] <= 0
        found = [probes[0]] if is_held_down else []
        for k in self._turns:
            root = brentq(lambda v: self.excess(np.array([v]))[0], probes[k], probes[k + 1])
            slope = np.diff(self.held_by(root + np.array([-1e-4, 1e-4])))[0] / 2e-4
            if slope < model.tau_m / self.adaptation.tau:  # a steeper one makes it spiral outward
                found.append(root)
        return [Rest(float(v), float(self.pulled_to(np.array(v)))) for v in found]

    @property
    def has_one_state(self) -> bool:
        """Whether nothing can amplify a difference between two starts.

        That takes an adaptation that only spikes raise, and a drift that only falls up to the
        reset.
        """
        if self.adaptation.jump < 0 or self.adaptation.coupling:
            return False
        below = self.voltages[self.voltages <= self.model.v_reset]
        return bool((np.diff(self.held_by(below)) <= 1e-9).all()) and len(self._turns) < 2
