"""How far the voltage gets from where it rests, by Chernoff's bound on the tails of its density.

Against the mean motion, the density decays at the rate θ (1/mV) for which one step's move Δ has
``E exp(θ Δ) = 1``. For a linear leak, the integral of θ is Chernoff's exponent. Unlike an estimate
from a few moments, it sees large jumps however rare they are. It holds for filtered input too,
since a filter only averages the voltage that the same events would give at once.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from math import exp, expm1, log
from typing import NamedTuple

import numpy as np

from ... import tuning
from ..._memo import Memo
from ...inputs.laws import NEGLIGIBLE
from ...inputs.streams import ONCE, Normal, amplitudes
from ...inputs.wiring import DrivenNeuron
from ...model.neurons import VoltageModel
from ...model.nonlinear import Neuron

#: −log of a probability so small that the law of a step's input leaves it out.
NEVER = -log(NEGLIGIBLE)
#: mV. A voltage that spreads less, or stands still, gets cells and a grid over this range.
LEAST_SPAN = 0.25

# Distances (mV) at which a tail is probed, 3 % apart. A bound overshoots by about that much.
_DISTANCES = np.append(0.0, np.geomspace(1e-3, 1e6, 700))
# Probes taken at once. A user's drift may not hold far out, so none is asked for needlessly.
_BATCH = 50
# The range of θ (1/mV). The largest stands for a voltage that no jump can pass.
_FLATTEST, _STEEPEST = 1e-7, 1e5


class Tail(NamedTuple):
    """`voltages` (mV) ever further from a start, and −log of the density there, 0 at the start."""

    voltages: np.ndarray
    rarity: np.ndarray

    @property
    def barrier(self) -> np.ndarray:
        """The rarity above that of the likeliest voltage on the way."""
        return self.rarity - np.minimum.accumulate(self.rarity)


class Tails:
    """The tails of a `neuron`'s voltage, were there no threshold.

    `coupling` adds the leak of an adaptation that follows the voltage at once.
    """

    def __init__(self, neuron: DrivenNeuron, coupling: float = 0.0) -> None:
        self._model: VoltageModel = neuron.model
        self._coupling, self._tails = coupling, Memo(tuning.CACHED_ITEMS)
        self._time = neuron.dt / self._model.tau_m
        self._steady = self._gaussian = 0.0
        events = [np.zeros((3, 0))]
        for stream in neuron.streams:
            if isinstance(stream.amplitude, Normal):
                self._gaussian += stream.weights[0] ** 2
            elif stream.events == ONCE:
                self._steady += stream.weights[0]
            else:
                values, shares = amplitudes(stream.amplitude, 100)
                reversal = np.nan if stream.reversal is None else stream.reversal
                columns = stream.events * shares, stream.weights[0] * values, reversal
                events.append(np.array(np.broadcast_arrays(*columns)))
        table = np.hstack(events)
        self._rates, self._weights, self._reversals = table[:, table[0] > NEGLIGIBLE]

    def mean_move(self, voltages: np.ndarray) -> np.ndarray:
        """Return the mean change (mV) of `voltages` in a step."""
        return self._drift(voltages) + self._jumps(voltages) @ self._rates

    def moment(self, voltage: float, order: int) -> float:
        """Return about the absolute central moment (mV^order) of a voltage that rests there."""
        sizes = np.abs(self._jumps(np.array([voltage]))[0])
        variance = (self._gaussian + sizes**2 @ self._rates) / -expm1(-2 * self._time)
        cumulant = sizes**order @ self._rates / -expm1(-order * self._time)
        return float(max(variance ** (order / 2), cumulant))

    def resting(self, start: float) -> float | None:
        """Return where the mean motion from `start` ends; None if at threshold, or nowhere."""
        side = np.sign(self.mean_move(np.array([start]))[0])
        for probes in self._batches(start, side or 1.0):
            if (has_turned := side * self.mean_move(probes) <= 0).any():
                for _ in range(3):
                    turn = int(np.argmax(has_turned))
                    probes = np.linspace(probes[max(turn - 1, 0)], probes[turn], _BATCH)
                    has_turned = side * self.mean_move(probes) <= 0
                return float(probes[np.argmax(has_turned)])
        return self._model.v_min if side < 0 else None

    def is_within_reach(self, voltage: float) -> bool:
        """Tell at little cost that it gets from the reset to `voltage`. False leaves that open."""
        probes = np.linspace(self._model.v_reset, voltage, 17)[1:]
        variances = self._gaussian + self._jumps(probes) ** 2 @ self._rates
        slopes = 2 * np.maximum(-self.mean_move(probes), 0.0) / (variances + 1e-30)
        return bool(slopes.mean() * (voltage - self._model.v_reset) < NEVER)

    def tail(self, start: float, side: float) -> Tail:
        """Follow the density from `start`, up (`side` +1) or down (−1), to where it `NEVER` gets.

        It ends sooner at the threshold or the floor.
        """
        found = Tail(np.array([start]), np.zeros(1))
        for probes in self._batches(start, side):
            if (found := self._extended(found, probes, side)).barrier.max() > NEVER:
                break
        end = _first(found.barrier > NEVER) + 1
        return Tail(found.voltages[:end], found.rarity[:end])

    def require_one_state(self) -> None:
        """Raise a `ValueError` for two wells between which the flux is lost in round-off."""
        reset = self._model.v_reset
        rest = self.resting(reset)
        for side, start in ((-1, reset if rest is None else max(rest, reset)), (+1, rest)):
            if start is not None:
                whole = Tail(np.array([start]), np.zeros(1))
                with suppress(ValueError, TypeError):  # the user's drift may not hold out there
                    for probes in self._batches(start, side):
                        whole = self._extended(whole, probes, side)
                self._refuse_second_well(whole, side)

    def reach(self, start: float) -> float | None:
        """Return the first voltage above `start` that it `NEVER` gets to, if any."""
        tail = self.tail(start, +1)
        return float(tail.voltages[-1]) if tail.barrier[-1] > NEVER else None

    def foot(self, start: float, rarity: float, power: int) -> float:
        """Return the voltage below which lies a share e^−`rarity` of the moment of that `power`.

        The power 0 stands for the probability itself.
        """
        tail = self._tails(start, lambda: self.tail(start, -1))  # which serves every level
        voltages, rarities = tail
        home = int(np.argmin(rarities))
        rarities = rarities - rarities[home]
        if power:
            scale = self.moment(voltages[home], power) ** (1 / power) + _DISTANCES[1]
            rarities -= power * np.log1p(np.abs(voltages - voltages[home]) / scale)
        last = np.flatnonzero(rarities < rarity)[-1]
        is_bounded = voltages[-1] == self._model.v_min or tail.barrier[-1] > NEVER
        if last == len(voltages) - 1 and not is_bounded:
            raise ValueError(
                f"{self._model._as_stated()!r} has no stationary state under its input: below the "
                "reset, drift and mean input do not push the voltage back up, so it wanders off "
                "downward. Give it a leak, more excitation or drive, or a floor v_min."
            )
        if -self._slopes(voltages[[last]])[0] > 0.9 * _STEEPEST:  # no move at all gets below it
            return float(voltages[last])
        return float(voltages[min(last + 1, len(voltages) - 1)])

    def travel(self, start: float, steps: int, side: float = 1.0, rarity: float = NEVER) -> float:
        """Return how far (mV) it gets to one `side` of `start` in so many `steps`.

        It goes further with a probability of e^−`rarity` at most. This needs nothing to push the
        voltage back, and is infinite if the voltage may escape.
        """
        tilts, distance = np.geomspace(_FLATTEST, _STEEPEST, 200), 0.0
        for _ in range(8):
            probes = np.minimum(start + side * np.linspace(0.0, distance, 20), self._model.v_th)
            jumps, drift = (np.max(side * x(probes), axis=0) for x in (self._jumps, self._drift))
            growth = np.expm1(np.minimum(np.outer(tilts, jumps), 200.0)) @ self._rates
            growth += tilts * (drift + 0.5 * self._gaussian * tilts)
            bound = float(np.min((steps * np.maximum(growth, 0) + rarity) / tilts))
            if bound <= distance:
                return distance
            distance = 1.1 * bound
        return np.inf

    def _refuse_second_well(self, tail: Tail, side: float) -> None:
        voltages, rarity = tail
        # The flux is about e^−barrier · dt / tau_m a step. It must be known to four digits,
        # beside a round-off of 1e-14 in the columns of the transition matrix.
        passable = log(1e-4 / 1e-14 * min(self._time, 1.0))
        there, least = np.maximum.accumulate(tail.barrier), np.minimum.accumulate(rarity)
        # For each voltage, the top of the highest barrier on the way to it.
        peaks = np.maximum.accumulate(np.where(tail.barrier == there, np.arange(len(there)), 0))
        ridge = rarity[peaks]
        back = ridge - rarity
        # A well holds its probability only if the way back is the easier way out of it.
        is_well = np.maximum.accumulate(rarity[::-1])[::-1] > ridge
        is_well &= (np.minimum(there, back) > passable) & (rarity - least < NEVER - passable)
        if not is_well.any():
            return
        well = int(np.argmin(np.where(is_well, rarity, np.inf)))
        if (side * self._slopes(voltages[:well])).max() > 0.9 * _STEEPEST:
            return  # no jump at all leads there
        peak = peaks[well]
        near, top = voltages[np.argmin(rarity[:peak])], voltages[peak]
        remedy = "a floor v_min" if side < 0 else "a threshold"
        fires = near == self._model.v_reset and self.resting(near) is None
        first = "firing from its reset and resting near" if fires else f"near {near:.3g} and"
        raise ValueError(
            f"{self._model._as_stated()!r} has no unique stationary state under its input: it has "
            f"two stable states, {first} {voltages[well]:.3g} mV, and too little noise to pass "
            f"between them. For the first, give it {remedy} at {top:.3g} mV; for the second, move "
            "v_reset there and cut the first off likewise."
        )

    def _batches(self, start: float, side: float) -> Iterator[np.ndarray]:
        """Yield probes from `start` to the threshold or floor. Each batch repeats the last one."""
        floor = -np.inf if self._model.v_min is None else self._model.v_min
        probes = np.clip(start + side * _DISTANCES, floor, max(self._model.v_th, start))
        probes = probes[: _first(np.diff(probes, append=probes[-1]) == 0) + 1]
        for first in range(0, max(len(probes) - 1, 1), _BATCH):
            yield probes[first : first + _BATCH + 1]

    def _extended(self, tail: Tail, probes: np.ndarray, side: float) -> Tail:
        slopes = side * self._slopes(probes)
        added = np.cumsum(np.abs(np.diff(probes)) * np.minimum(slopes[:-1], slopes[1:]))
        return Tail(*map(np.append, tail, (probes[1:], tail.rarity[-1] + added)))

    def _slopes(self, voltages: np.ndarray) -> np.ndarray:
        """Return θ at `voltages`: positive where the density decays upward."""
        drifts, jumps = self._drift(voltages), self._jumps(voltages)
        against = np.where(drifts + jumps @ self._rates > 0, -1.0, 1.0)
        jumps = against[:, None] * jumps
        # A conductance's jump shrinks on the way, and so takes the voltage further than it seems.
        fractions = np.where(np.isnan(self._reversals), 1e-9, np.clip(self._weights, 1e-9, 0.999))
        jumps = np.where(jumps > 0, jumps * -np.log1p(-fractions) / fractions, jumps)
        low, ratio = np.full(len(voltages), _FLATTEST), _STEEPEST / _FLATTEST
        for _ in range(11):  # bisection, to about a percent
            ratio **= 0.5
            tilts = low * ratio
            growth = np.expm1(np.minimum(tilts[:, None] * jumps, 200.0)) @ self._rates
            growth += tilts * (against * drifts + 0.5 * self._gaussian * tilts)
            low = np.where(growth < 0, tilts, low)
        # A step that is long beside tau_m leaves the voltage up to twice the variance.
        stepping = np.where(low < 0.9 * _STEEPEST, 0.5 * (1 + exp(-self._time)), 1.0)
        return against * low * stepping

    def _drift(self, voltages: np.ndarray) -> np.ndarray:
        drifts = np.clip(self._model._drift(voltages), -1e100, 1e100)
        drifts -= self._coupling * (voltages - self._model.v_rest)
        return self._steady - expm1(-self._time) * drifts

    def _jumps(self, voltages: np.ndarray) -> np.ndarray:
        """Return each kind of event's jump (mV), in shape (voltages, kinds)."""
        forces = self._reversals - voltages[:, None]
        return self._weights * np.where(np.isnan(forces), 1.0, forces)


_known_tails = lru_cache(maxsize=64)(Tails)


def tails_of(neuron: DrivenNeuron) -> Tails:
    """Return tails that all levels share; but not for a user's drift, which may have changed."""
    return Tails(neuron) if isinstance(neuron.model, Neuron) else _known_tails(neuron)


def may_have_several_wells(model: VoltageModel) -> bool:
    """Tell whether its drift is the user's own, or rises at the reset.

    A reset on the upswing holds a neuron in firing, as a well would, above the well of its rest.
    """
    if isinstance(model, Neuron):
        return True
    below, at_reset = model._drift(model.v_reset - np.array([1e-3, 0.0]))
    return bool(at_reset > below)


def _first(marks: np.ndarray) -> int:
    """Return the place of the first mark, or the last place if there is none."""
    return int(np.argmax(marks)) if marks.any() else len(marks) - 1
