"""An adapting neuron without input, from spike to spike.

Each spike leaves it at the reset, so the adaptation just after one spike decides the time to the
next, and the adaptation after that. This map is tabulated once, and then followed at little cost.
"""

from math import ceil

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ...model.neurons import Unrounded, refractory_steps
from ...tuning import Derived, Fitted, Limit
from ..level import Level
from ..orbits import Orbits
from ..voltage.flow import runge_kutta
from ..voltage.tails import NEVER
from .basins import Place
from .mean_field import MeanField

# The entries of the table, and the spikes of each orbit, on level 0. Each level doubles them. With
# fewer, the mean over chaotic orbits scatters by more than the aim, and results take more levels.
ORBIT_LENGTH: Fitted[int] = 2048
# The most of those, the orbits followed side by side, and the Runge–Kutta steps to a spike.
_LONGEST: Limit[int] = 2**14
_ORBITS: Limit[int] = 64
_MOST_STEPS: Limit[int] = 20_000
# mV. The error of one Runge–Kutta step: the square root of double precision, and far below any aim.
_STEP_ERROR: Derived[float] = 1e-8
# mV. A neuron has come to rest if its drift is below this, two digits above that error.
_AT_REST: Derived[float] = 100 * _STEP_ERROR


def orbits(field: MeanField, around: Place, level: Level) -> Orbits | None:
    """Return the orbits that start `around` a place; None if they stop firing."""
    own, size = field.adaptation, min(ceil(ORBIT_LENGTH * 2 ** max(level.number, 0.0)), _LONGEST)
    # An orbit settles for its own length, and until the adaptation has forgotten its start.
    settling = size + ceil(NEVER * own.tau * around.rate / 1000)
    reach = 3 * around.spread + abs(own.jump) + 1e-3
    values = around.adaptation + reach * np.linspace(-1.0, 1.0, _ORBITS)
    low, high = values[0] - reach, values[-1] + reach
    for _ in range(tuning.PILOT_ROUNDS):
        table = _Table(field, np.linspace(low, high, size))
        values, _, _ = table.follow(values, settling)
        values, intervals, (least, most) = table.follow(values, size)
        if not len(values):
            return None
        # The table must hold the orbits, and spend a fair part of its entries on them.
        margin = max(most - least, 1e-3)
        is_held = low < least and most < high
        if is_held and high - low < 10 * margin:
            return Orbits(intervals)
        margin = 0.2 * margin if is_held else high - low
        low, high = least - margin, most + margin
    raise AccuracyError(f"No orbit was found for {field.model!r} without input. Try ll.simulate.")


class _Table:
    """The steps to threshold and the adaptation there, for these `adaptations` after a spike."""

    def __init__(self, field: MeanField, adaptations: np.ndarray) -> None:
        model, dt = field.model, field.neuron.dt
        self._field, self._adaptations = field, adaptations
        self._has_steps = not isinstance(model.t_ref, Unrounded)
        held = refractory_steps(model, dt) * dt if self._has_steps else float(model.t_ref)
        times, self._arrivals = _to_threshold(field, self._held(adaptations, model.v_reset, held))
        self._steps = (held + times) / dt

    def _held(
        self, adaptations: np.ndarray, voltage: float, time: float | np.ndarray
    ) -> np.ndarray:
        """Return the `adaptations` after `time` ms at a fixed `voltage`."""
        target = self._field.pulled_to(np.array(voltage))
        return target + (adaptations - target) * np.exp(-time / self._field.adaptation.tau)

    def follow(
        self, values: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        """Take `count` spikes from the adaptations `values`, and drop the orbits that stop.

        Return their last values, their intervals in steps, and the range of all values.
        """
        field, visited = self._field, np.empty((count, len(values)))
        intervals = np.empty_like(visited)
        for k in range(count):
            steps = np.interp(values, self._adaptations, self._steps)
            # A voltage that lands on threshold but for round-off has reached it.
            intervals[k] = np.ceil(steps * (1 - 1e-9)) if self._has_steps else steps
            waits = (intervals[k] - steps) * field.neuron.dt
            arrivals = np.interp(values, self._adaptations, self._arrivals)
            values = self._held(arrivals, field.model.v_th, waits) + field.adaptation.jump
            visited[k] = values
        fires = ~np.isnan(values)
        ends = visited[:, fires].min(initial=np.inf), visited[:, fires].max(initial=-np.inf)
        return values[fires], intervals.T[fires], ends


def _to_threshold(field: MeanField, adaptations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times (ms) from reset to threshold, and the adaptations there; NaN if it rests.

    Each start has a step size of its own. SciPy's solvers share one, which every upswing would
    stall.
    """
    model, tau = field.model, field.adaptation.tau
    floor = -np.inf if model.v_min is None else model.v_min

    def slopes(state: np.ndarray) -> np.ndarray:
        v = np.maximum(state[0], floor)
        rise = (model._drift(v) - state[1]) / model.tau_m
        # At its floor, the voltage dips in each step and is put back, and the adaptation sees that.
        fall = np.where(v > floor, 0.0, np.minimum(rise, 0.0))
        pull = field.pulled_to(v + 0.5 * field.neuron.dt * fall) - state[1]
        return np.array([rise - fall, pull / tau])

    found, going = np.full((2, len(adaptations)), np.nan), np.arange(len(adaptations))
    state = np.array([np.full(len(going), model.v_reset), adaptations])
    times, sizes = np.zeros(len(going)), np.full(len(going), 0.01 * model.tau_m)
    for _ in range(_MOST_STEPS):
        first = slopes(state)
        # Newton's step to the threshold. It is negative after an overshoot.
        gap = model.v_th - state[0]
        left = np.where(first[0] > 0, gap / np.maximum(first[0], 1e-300), np.inf)
        has_fired = (np.abs(left) < 1e-9 * model.tau_m) | ((state[0] > model.v_th) & (left > 0))
        found[:, going[has_fired]] = times[has_fired], state[1, has_fired]
        moves = ~has_fired & (np.abs(first).T @ [model.tau_m, tau] > _AT_REST)
        if not moves.any():
            return found[0], found[1]
        going, state, first, times = going[moves], state[:, moves], first[:, moves], times[moves]
        longest = (1.0 + 0.1 * np.abs(gap[moves])) / (np.abs(first[0]) + 1e-300)
        h = np.minimum(np.minimum(sizes[moves], longest), left[moves])
        fine, miss = runge_kutta(slopes, state, h, first)
        # On a steep rise, what counts is the error in time.
        ratio = np.max(np.abs(miss) / (_STEP_ERROR * (1 + np.abs(first) * model.tau_m)), axis=0)
        state, times = np.where(ratio <= 1, fine + miss, state), times + h * (ratio <= 1)
        sizes = np.abs(h) * np.clip(0.8 * (ratio + 1e-10) ** -0.2, 0.1, 4.0)
    raise AccuracyError(
        f"{model!r} neither fires nor comes to rest without input, so there is no orbit of spikes "
        "to follow. Give it some noise, or try ll.simulate."
    )
