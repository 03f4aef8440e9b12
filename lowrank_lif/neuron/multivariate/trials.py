"""Rough, seeded trials of one neuron, which show where it goes from starts that are far apart.

They only choose ranges and find rival states, and never enter a result. So each trial keeps a clock
of its own, and takes many steps at once while it is far from threshold.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ...inputs.jumps import ATOMS, as_maps, channel_law
from ...inputs.streams import Stream
from ...model.neurons import refractory_steps
from ...tuning import Fitted, Limit
from . import events
from .mean_field import MeanField

# The share of a rate, or of the way to threshold, by which two groups of trials must differ to be
# in different states. Below it, the error of the leaps would pass for a second state.
RESOLUTION: Fitted[float] = 0.03
# mV that the drift may add in one leap above the reset, which is about the slope factor of an
# upswing. A longer leap steps over the foot of the upswing, where a burst ends or goes on.
LONGEST_MOVE: Fitted[float] = 2.0
# The shortest leap, in membrane time constants. It keeps the work from growing as dt falls.
_SHORTEST_LEAP: Limit[float] = 0.01
# Steps of input that are drawn once. Each leap takes its input from a random place among them.
_DRAWN_STEPS: Limit[int] = 2**18


class Averages(NamedTuple):
    """What each trial did over a stretch of time: its `rate` (Hz), and the rest in mV.

    `adaptation` has its mean, `spread` its standard deviation, and `change` its last value less its
    first. Weights fall to 0 at the stretch's ends, so that the phase of a rhythm hardly matters.
    """

    rate: np.ndarray
    voltage: np.ndarray
    adaptation: np.ndarray
    spread: np.ndarray
    change: np.ndarray


class Trials:
    """Copies of a neuron that start at these `voltages` and `adaptations` (mV)."""

    def __init__(self, field: MeanField, voltages: np.ndarray, adaptations: np.ndarray) -> None:
        self._field, self._rng = field, np.random.default_rng(0)
        neuron, model = field.neuron, field.model
        variables = events.variables([neuron])
        ports = range(len(variables) + 1)
        streams = [events.arriving(model, variables, neuron.streams, port) for port in ports]
        self._sudden = self._summed(streams[0])
        # An alpha synapse counts as one filter of twice its time constant.
        self._filters = [
            (events.delay(x) / neuron.dt, x.reversal, self._summed(own)[0])
            for x, own in zip(variables, streams[1:], strict=True)
            if own
        ]
        self._variance = float(np.diff(self._sudden[0]).var()) + 1e-30
        #: ms. The sum of the time constants of all its variables.
        self.time_constant = model.tau_m + model.t_ref + sum(x.tau for x in variables)
        usual = [tau * sums[-1] / _DRAWN_STEPS for tau, _, sums in self._filters]
        # Rows: the voltage, the adaptation, the steps still to be held, and what each filter holds.
        others = np.outer([0.0, *usual], np.ones(len(voltages)))
        self._state = np.vstack([voltages, adaptations, others])

    def _summed(self, streams: tuple[Stream, ...]) -> np.ndarray:
        """Return running sums of the three channels of drawn input, in shape (3, steps + 1)."""
        points, masses = channel_law(streams, self._field.model.v_th, ATOMS)
        # Each value gets its share of the steps, so that the mean has next to no sampling error.
        levels = (self._rng.permutation(_DRAWN_STEPS) + 0.5) / _DRAWN_STEPS * masses.sum()
        drawn = points[np.cumsum(masses).searchsorted(levels)]
        return np.cumsum(np.pad(drawn.T, ((0, 0), (1, 0))), axis=1)

    def keep(self, trials: np.ndarray) -> None:
        """Go on with copies of these `trials` only, which may repeat."""
        self._state = self._state[:, trials]

    def run(self, duration: float) -> Averages:
        """Advance every trial by `duration` ms."""
        dt, first = self._field.neuron.dt, self._state[1].copy()
        steps = np.ceil(duration / dt)
        left, sums = np.full(len(first), steps), np.zeros((5, len(first)))
        while left.any():
            leap, fired = self._leap(left)
            left -= leap
            weight = (left * (steps - left)) ** 2
            time, offset = weight * leap, self._state[1] - first
            sums += time, weight * fired, time * self._state[0], time * offset, time * offset**2
        spikes, voltage, offset, square = sums[1:] / sums[0]
        spread = np.sqrt(np.maximum(square - offset**2, 0.0))
        return Averages(1000 * spikes / dt, voltage, first + offset, spread, self._state[1] - first)

    def _leap(self, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take at most `left` steps in each trial. Return how many, and which trials fired."""
        field, model, dt = self._field, self._field.model, self._field.neuron.dt
        v, w, held, *filtered = self._state
        slope = model._drift(v) - w
        steps = np.minimum(np.where(held > 0, held, self._safe_steps(v, slope)), left)
        counts = steps.astype(np.intp)
        starts = self._rng.integers(0, _DRAWN_STEPS - counts.max(), len(v))
        channels = self._sudden[:, starts + counts] - self._sudden[:, starts]
        for (tau, reversal, sums), pending in zip(self._filters, filtered, strict=True):
            arrived, before = sums[starts + counts] - sums[starts], pending.copy()
            pending[:] = before * np.exp(-steps / tau) + arrived * exprel(-steps / tau)
            share = [1.0, 0.0, 0.0] if reversal is None else [0.0, 1.0, reversal - model.v_th]
            channels += np.outer(share, before + arrived - pending)
        shifts, totals = as_maps(channels.T).T
        gains, time = np.exp(-totals), np.minimum(steps * (dt / model.tau_m), 1.0)

        # Heun's method, with the input in both of its stages.
        jumped = model.v_th + gains * (v - model.v_th) + shifts
        time *= np.sqrt(gains)
        guess = np.minimum(jumped + time * slope, model.v_th)
        moved = jumped + 0.5 * time * (slope + model._drift(guess) - w)
        floor = -np.inf if model.v_min is None else model.v_min
        moved = np.where(held > 0, model.v_reset, np.clip(moved, floor, model.v_th))
        fired = moved >= model.v_th

        pull = field.pulled_to(0.5 * (v + moved)) - w
        w += field.adaptation.jump * fired - pull * np.expm1(steps * (-dt / field.adaptation.tau))
        v[:] = np.where(fired, model.v_reset, moved)
        held[:] = np.where(fired, refractory_steps(model, dt), np.maximum(held - steps, 0.0))
        return steps, fired

    def _safe_steps(self, v: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Return the steps in which neither drift nor noise goes over half the way to threshold."""
        field, model = self._field, self._field.model
        per_tau = model.tau_m / field.neuron.dt
        room = 0.5 * (model.v_th - v)
        move = np.minimum(room, LONGEST_MOVE + 0.25 * np.maximum(model.v_reset - v, 0.0))
        by_drift = per_tau * move / (np.abs(slope + field.drive(v)) + 1e-9)
        quickest = 1 / (1 / per_tau + field.contraction)
        # The relative error of Heun's method is below the square of a leap, in time constants.
        longest = RESOLUTION**0.5 * min(quickest, field.adaptation.tau / field.neuron.dt)
        steps = np.minimum(np.minimum(by_drift, room**2 / self._variance), longest)
        return np.floor(np.clip(steps, max(_SHORTEST_LEAP * quickest, 1.0), _DRAWN_STEPS // 2))
