"""The cells of a neuron with further variables.

The voltage's are those that it would need if all input acted at once, narrowed for what filters
change. Each further variable's follow from its `Extent`.
"""

from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from math import exp, expm1, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from ... import tuning
from ...inputs.jumps import StepInput
from ...inputs.wiring import DrivenNeuron
from ...model.variables import Variable
from ...tuning import Fitted
from ..kronecker_chain import tightening
from ..lattice.diagnosis import diagnose
from ..lattice.discontinuities import discontinuities
from ..level import REACH, Level
from ..mesh.grading import GROWTH, PACKET_GROWTH, SMOOTH_WIDTH, Widths, cell_widths, equidistributed
from ..voltage.cells import BoundedCells, Cells
from ..voltage.motion import Motion
from . import events
from .chain import Axes, membrane_time
from .shot_noise import Extent, shot_noise

# A range ends where Chernoff's bound has fallen to the aim, and by a further e to this power.
RANGE_MARGIN: Fitted[float] = 1.0
# Each further spike of a burst counts as rarer by e to this power.
BURST_RARITY: Fitted[float] = 4.0
# A synaptic variable's widths, in units of its spread and of one event; the same for adaptation.
FURTHER_BULK: Fitted[float] = 1.3
FURTHER_JUMP: Fitted[float] = 0.3
ADAPTATION_BULK: Fitted[float] = 3.0
ADAPTATION_JUMP: Fitted[float] = 1.0
# They shrink by this times √(1 − c), a pair's ridge, and grow by that share of the distance.
FURTHER_RIDGE: Fitted[float] = 2.2
# Below the first 1 − c, the cell at threshold and the Hankel tail shrink with it, down to the
# second. Otherwise pairs at c = 0.9 take one or two levels more, or stop with their peak still off.
FURTHER_GROWTH: Fitted[float] = 0.4
# Where the drift at threshold turns, they are this share of those, and grow so.
AT_CROSSING: Fitted[float] = 0.7
CROSSING_GROWTH: Fitted[float] = 0.8
# But they need not be below this share of what another variable blurs that place by.
AT_BLUR: Fitted[float] = 0.7
# Where adaptation stops the firing: its width in the voltage's noise, and the least share of those.
AT_SILENCING: Fitted[float] = 2.5
LEAST_AT_SILENCING: Fitted[float] = 0.1
# If it is idle for this share of the time: its width at 0, in events, and the growth from there.
IDLE: Fitted[float] = 0.01
AT_ZERO: Fitted[float] = 0.1
ZERO_GROWTH: Fitted[float] = 1.5
# Jumps leave a lattice under an adaptation of less spread (mV), or with so few in a time constant.
FAINT_ADAPTATION: Fitted[float] = 0.2
FEW_EVENTS: Fitted[float] = 10.0
# Cells that follow a lattice are this share of its period wide; at 1, the first levels still blur
# it. There are at most so many from reset to threshold, before a level's own factor.
ON_RIPPLES: Fitted[float] = 0.4
# mV. The error of the drift by which cells are chosen; and in aims, of that which is solved.
ROUGH_DRIFT: Fitted[float] = 0.05
# Filtered input leaves the voltage's density smoother, which widens its cells by this share.
LOOSENING: Fitted[float] = 0.4
# At threshold they are so many layers, each of at least that share of the spread, and grow so.
AT_FILTERED_THRESHOLD: Fitted[float] = 1.5
FILTERED_LAYER: Fitted[float] = 0.02
FILTERED_GROWTH: Fitted[float] = 1.0

# Cells between a quiet neuron's adaptation and that at which it fires, before a level's own factor.
# A neuron that would need more is as good as silent.
_MOST_ON_THE_WAY = 16


class Pilot(NamedTuple):
    """What a rough solution has told of a neuron.

    `rarity` is −log of its spikes in a membrane time constant, if those are few. `depth` (mV) is
    how much lower adaptation takes its voltage. `mean` and `spread` (mV) are the adaptation's,
    and `spike_mean` and `spike_spread` the same at spikes, which may come from far in its tails.
    """

    rarity: float = 0.0
    depth: float = 0.0
    mean: float = 0.0
    spread: float = 0.0
    spike_mean: float = np.nan
    spike_spread: float = np.nan

    def rounded(self) -> "Pilot":
        """Return it in few digits, so that machines that differ by round-off lay the same cells."""
        return Pilot(*(float(f"{x:.4g}") for x in self))


class Crossing(NamedTuple):
    """The `value` of a variable at which the voltage starts to cross the threshold.

    The other variable moves it by about `blur`. The chance of a spike changes there within a share
    `sharpness` of the spread: what the variable wanders while the voltage follows it.
    """

    value: float
    blur: float
    sharpness: float


class Needs:
    """The ranges and widths that a `neuron` needs at one `level`, for its further `variables`."""

    def __init__(
        self, neuron: DrivenNeuron, variables: tuple[Variable, ...], pilot: Pilot, level: Level
    ) -> None:
        self.neuron, self.variables, self.pilot, self.level = neuron, variables, pilot, level
        self.motion = unfiltered(neuron, pilot.mean, level)
        self.extents = [self._extent(axis) for axis in range(len(variables))]

    @property
    def lowest(self) -> float:
        """A voltage so low that what happens below it does not matter."""
        floor = self.neuron.model.v_min
        return max(self.motion.lowest - self.depth, -np.inf if floor is None else floor)

    @property
    def depth(self) -> float:
        """How much lower (mV) the adaptation takes the voltage, with what widenings add to it."""
        if self.variables[0].kind != "adaptation":
            return 0.0
        above = self.extents[0].high - self.extents[0].mean
        return self.pilot.depth + max(above, 0.0) * (1 - 0.5**self.level.widenings)

    def _extent(self, axis: int) -> Extent:
        variable, model, pilot = self.variables[axis], self.neuron.model, self.pilot
        rarity = RANGE_MARGIN - log(self.level.tail)
        if variable.kind != "adaptation":
            is_fed = variable.kind == "synapse" and model.psc == "alpha"
            streams = events.arriving(model, self.variables, self.neuron.streams, axis + 1 + is_fed)
            ratio = self.neuron.dt / variable.tau
            return shot_noise(
                streams, ratio, is_fed, rarity + pilot.rarity, self.level.detail.power
            )
        _, jump, coupling = astuple(model.adaptation) if model.adaptation else (0, 0, 0)
        reach = sqrt(2 * (rarity + pilot.rarity)) * pilot.spread + 1e-9
        # Where spikes are rare, its spread says little of what a few in a row add.
        burst = jump * rarity / BURST_RARITY * exp(-abs(pilot.mean / (3 * jump or 1.0)))
        low, high = pilot.mean - reach + min(burst, 0.0), pilot.mean + reach + max(burst, 0.0)
        around = sqrt(2 * rarity) * pilot.spike_spread
        low = np.fmin(low, pilot.spike_mean - around + min(jump, 0.0))
        high = np.fmax(high, pilot.spike_mean + around + max(jump, 0.0))
        if coupling > 0:  # beside its firing, it may have a rest that it seldom finds
            voltages, holding = self._nullcline(self.motion.lowest)
            rests = holding[holding < coupling * (voltages - model.v_rest)]
            high = max(high, rests[0] + reach) if len(rests) else high
        # No bound on its tails is known, and bursts or large events can make them far heavier than
        # a Gaussian's. So each widening doubles its range.
        low, high = pilot.mean + (np.array([low, high]) - pilot.mean) * 2**self.level.widenings
        if not coupling and jump:
            low, high = (max(low, 0.0), high) if jump > 0 else (low, min(high, 0.0))
        return Extent(low, high, pilot.mean, pilot.spread + 1e-9, abs(jump), 0.0)

    def _slopes(self) -> np.ndarray:
        """Return what a unit of each further variable adds to one step's move at threshold."""
        model, dt, found = self.neuron.model, self.neuron.dt, []
        for kind, tau, reversal in self.variables:
            force, ratio = 1.0 if reversal is None else reversal - model.v_th, dt / tau
            share = gammainc(2 if kind == "rise" else 1, ratio)
            found.append(-dt / model.tau_m if kind == "adaptation" else share * force)
        return np.array(found)

    @cached_property
    def _at_threshold(self) -> tuple[float, float]:
        """The mean move in one step at threshold, and the variance of its sudden jumps."""
        model, dt = self.neuron.model, self.neuron.dt
        direct = events.arriving(model, self.variables, self.neuron.streams, 0)
        law = StepInput.of(direct, model.v_th, self.level.atoms).law
        shifts, masses = law.points[:, 0], law.masses
        drift = float(model._drift(np.array([model.v_th]))[0]) * dt / model.tau_m
        further = self._slopes() @ [extent.mean for extent in self.extents]
        return drift + further + masses @ shifts, masses @ (shifts - masses @ shifts) ** 2

    @property
    def _membrane(self) -> float:
        return membrane_time(self.neuron, self.variables, [x.mean for x in self.extents])

    def crossing(self, axis: int) -> Crossing | None:
        """Return where a synaptic variable turns the drift at threshold from down to up."""
        variable, slopes = self.variables[axis], self._slopes()
        if variable.kind != "synapse" or not (slopes[axis] and self.neuron.model._fires):
            return None
        blur = sum(abs(slopes[k]) * x.spread for k, x in enumerate(self.extents) if k != axis)
        value = self.extents[axis].mean - self._at_threshold[0] / slopes[axis]
        sharpness = min(1.0, sqrt(self._membrane / variable.tau))
        return Crossing(value, blur / abs(slopes[axis]), sharpness)

    def _nullcline(self, lowest: float) -> tuple[np.ndarray, np.ndarray]:
        """Return voltages from `lowest` up, and the adaptation that cancels the mean move there."""
        model = self.neuron.model
        voltages = np.linspace(lowest, model.v_th, 200)
        moves = self.motion.rough_displacement(voltages).mean
        return voltages, self.pilot.mean + moves * model.tau_m / self.neuron.dt

    @cached_property
    def upswing(self) -> float:
        """How far (mV) above the foot of the upswing an adapting neuron is reset, or 0.

        Such a neuron fires in bursts. After each spike, the adaptation decides whether the voltage
        goes on up or falls back, and that decision is as sharp as the noise is weak.
        """
        if self.variables[0].kind != "adaptation":
            return 0.0
        model = self.neuron.model
        voltages, holding = self._nullcline(min(model.v_rest, model.v_reset))
        return max(model.v_reset - float(voltages[holding.argmin()]), 0.0)

    @property
    def blurs_bursts(self) -> bool:
        """Whether its cells are wider than that noise, which makes levels scatter."""
        return AT_SILENCING * self.spread < LEAST_AT_SILENCING * self.upswing

    def further_widths(self, axis: int, probes: np.ndarray) -> np.ndarray:
        """Return the widths that one further variable needs at `probes`."""
        variable, (_, _, mean, spread, jump, idle) = self.variables[axis], self.extents[axis]
        bulk = max(FURTHER_BULK * spread, FURTHER_JUMP * jump)
        if variable.kind == "adaptation":
            bulk = max(ADAPTATION_BULK * spread, ADAPTATION_JUMP * jump)
        else:
            ridge = sqrt(max(1 - self.neuron.input_correlation, 0.01))
            bulk *= min(1.0, FURTHER_RIDGE * ridge)
        # Rare spikes come from the tails, which then need the widths of the bulk.
        growth = FURTHER_GROWTH / (1 + self.pilot.rarity)
        widths = bulk + growth * np.maximum(np.abs(probes - mean) - spread, 0.0)
        if crossing := self.crossing(axis):
            away = np.maximum(np.abs(probes - crossing.value) - crossing.blur, 0.0)
            near = AT_CROSSING * bulk * crossing.sharpness + CROSSING_GROWTH * away
            # Across what the other variable blurs, there is nothing to resolve.
            widths = np.minimum(widths, np.maximum(near, AT_BLUR * crossing.blur))
        if variable.kind == "adaptation":
            widths = np.minimum(widths, self._adaptation_widths(probes, bulk))
        if idle > IDLE:  # it rests at 0, or decays toward that
            near = AT_ZERO * jump / sqrt(idle) + ZERO_GROWTH * np.abs(probes)
            widths = np.minimum(widths, near)
        return widths * self.level.cell_scale

    def _adaptation_widths(self, probes: np.ndarray, bulk: float) -> np.ndarray:
        """Return the widths that resolve where the adaptation decides about spikes."""
        model, (_, _, mean, spread, *_) = self.neuron.model, self.extents[0]
        # Firing stops within the voltage's noise of one value.
        stops = self._nullcline(model.v_reset)[1].min()
        near = max(AT_SILENCING * self.spread, LEAST_AT_SILENCING * bulk)
        away = np.abs(probes - stops)
        if self.upswing:  # every value that a burst passes leads to that decision
            away = np.minimum(away, np.maximum(np.abs(probes - mean) - 2 * spread, 0.0))
        widths = near + CROSSING_GROWTH * away
        if model.adaptation.jump >= 0 or mean <= stops:
            return widths
        # If spikes excite a quiet neuron, its rate rises by orders of magnitude on the way to that
        # value. A ripple in a cell that spans several of them would outweigh all real spikes.
        e_fold = self.spread / sqrt(2 * (self.pilot.rarity + 2))
        near = max(AT_SILENCING * e_fold, (mean - stops) / _MOST_ON_THE_WAY)
        away = np.abs(probes - np.clip(probes, stops, mean))
        return np.minimum(widths, near + FURTHER_GROWTH * away)

    @cached_property
    def _variances(self) -> tuple[float, float, float]:
        """The variance (mV²) of a step's input: all, what shows in that step, and what lasts."""
        model, dt, membrane = self.neuron.model, self.neuron.dt, self._membrane
        whole = sudden = lasting = self._at_threshold[1]
        for port, (kind, tau, reversal) in enumerate(self.variables, 1):
            streams = events.arriving(model, self.variables, self.neuron.streams, port)
            force = 1.0 if reversal is None else reversal - model.v_th
            own = (force * shot_noise(streams, 1e3, False, 1.0).spread) ** 2
            delay = tau * (1 + (kind == "rise"))
            whole, sudden = whole + own, sudden + own * expm1(-dt / delay) ** 2
            lasting += own * membrane / (delay + membrane)
        return whole, sudden, lasting

    @property
    def spread(self) -> float:
        """The standard deviation (mV) that the input would give a voltage without threshold."""
        return sqrt(self._variances[2] * 0.5 * self._membrane / self.neuron.dt)

    def voltage_widths(self, lowest: float, widest: float | None) -> Widths:
        """Return the widths that the voltage needs from `lowest` up; see `cell_widths`."""
        model, scale = self.neuron.model, self.level.cell_scale
        # Whether two neurons fire in one step is decided within their private noise of threshold.
        probes, widths = cell_widths(self.motion.down_to(lowest), widest, tightening(self.neuron))
        whole, sudden, lasting = self._variances
        widths = widths * sqrt(np.clip(lasting / (whole or 1.0), 0.1, 1.0))
        widths *= 1 + LOOSENING * (1 - sudden / (whole or 1.0)) * (widest is None)
        spread = min(self.spread, model.v_th - lowest)
        layer = max(min(sqrt(sudden), 0.1 * spread), FILTERED_LAYER * spread, 1e-3)
        # Where the drift sweeps all across the threshold, no layer forms there.
        is_filtered = any(x.kind != "adaptation" for x in self.variables)
        if model._fires and is_filtered and self._at_threshold[0] < REACH * sqrt(whole):
            growth = FILTERED_GROWTH * (model.v_th - probes)
            widths = np.minimum(widths, (AT_FILTERED_THRESHOLD * layer + growth) * scale)
        if self.upswing:
            near = max(AT_SILENCING * spread, LEAST_AT_SILENCING * self.upswing)
            away = np.maximum(np.abs(probes - model.v_reset) - self.upswing, 0.0)
            widths = np.minimum(widths, (near + GROWTH * away) * scale)
        if widest is not None:
            near = SMOOTH_WIDTH * layer + GROWTH * np.abs(probes - model.v_reset)
            widths = np.minimum(widths, near * scale)
        return Widths(probes, widths)

    @property
    def is_sudden(self) -> bool:
        """Whether jumps keep the voltage on a lattice, as they can without further variables.

        Those smear it, unless they are faint, or idle beside jumps that act at once, or unless
        events come one at a time.
        """
        model, dt = self.neuron.model, self.neuron.dt
        jumps = bool(events.arriving(model, self.variables, self.neuron.streams, 0))
        are_faint = (
            x.spread < FAINT_ADAPTATION
            if v.kind == "adaptation"
            else v.tau < dt or (jumps and x.idle > IDLE)
            for v, x in zip(self.variables, self.extents, strict=True)
        )
        count = sum(stream.events for stream in self.neuron.streams) * self._membrane / dt
        return all(are_faint) or count < FEW_EVENTS

    @property
    def ripple_width(self) -> float | None:
        """The width (mV) of cells that hold a lattice from the reset, if one nears threshold.

        Further variables may smear that lattice too little and too late to hide it from the
        first spikes after the reset.
        """
        model, dt = self.neuron.model, self.neuron.dt
        jumps = events.arriving(model, self.variables, self.neuron.streams, 0)
        if not (jumps or any(variable.tau < dt for variable in self.variables)):
            return None
        traits = diagnose(self.motion)
        if not traits.lattice:
            return None
        return max(ON_RIPPLES * traits.lattice.period, traits.gap / tuning.RIPPLE_CELLS)

    def voltage_edges(self, lowest: float) -> np.ndarray:
        """Return the voltages at which a jump just reaches threshold, where those matter."""
        is_filtered = any(x.kind != "adaptation" and x.tau > self.neuron.dt for x in self.variables)
        # A variable that only a few synapses feed rests until just the time that is asked about.
        if (is_filtered and not self.neuron.synaptic) or not self.is_sudden:
            return np.zeros(0)
        return discontinuities(self.motion.down_to(lowest))


def unfiltered(neuron: DrivenNeuron, adaptation: float, level: Level) -> Motion:
    """Return the voltage's motion if all input acted at once, under a constant `adaptation`."""
    return Motion(neuron.driven(-adaptation), level, ROUGH_DRIFT)


def axes_for(
    needs: Sequence[Needs],
    lowest: float,
    widest: float | None,
    start: float | None = None,
    visited: float = np.inf,
    beside: Sequence[Needs] = (),
) -> Axes:
    """Return cells that meet all `needs`; with a `start`, also at that voltage and at rest.

    Down to a voltage that is `visited` in passing, they are no wider than above the reset. They
    also serve the states `beside` those, to which the neuron goes only now and then.
    """
    wanted = [each.voltage_widths(lowest, widest) for each in (*needs, *beside)]
    probes = np.unique(np.concatenate([own for own, _ in wanted]))
    widths = np.min([np.interp(probes, *own) for own in wanted], axis=0)
    usual = widths[probes >= needs[0].neuron.model.v_reset].max()
    widths = np.where(probes > visited, np.minimum(widths, usual), widths)
    edges = needs[-1].voltage_edges(lowest)
    if start is not None:
        growth = PACKET_GROWTH * needs[0].level.cell_scale
        widths = np.minimum(widths, widths.min() + growth * np.abs(probes - start))
    if widest is not None:
        edges = np.append(edges, needs[0].neuron.model.v_reset)
    variables = needs[0].variables
    further = tuple(
        _further_cells(needs, beside, axis, start is not None) for axis in range(len(variables))
    )
    centres = tuple(extent.mean for extent in needs[-1].extents)
    voltage = equidistributed(Widths(probes, widths), edges)
    return Axes(variables, further, voltage, centres, needs[-1].spread)


def _further_cells(
    needs: Sequence[Needs], beside: Sequence[Needs], axis: int, from_rest: bool
) -> Cells:
    extents = [each.extents[axis] for each in (*beside, *needs)]
    # A stage without such input only passes through what the others need.
    widest = max(x.high - x.low for x in extents)
    pairs = zip((*beside, *needs), extents, strict=True)
    active = [each for each, x in pairs if x.high - x.low > 1e-3 * widest]
    ends = [end for x in extents for end in x[:2]] + [0.0] * from_rest
    low, high = min(ends), max(ends)
    near = np.geomspace(1e-4, 1.0, 30) * (high - low)
    probes = np.unique(np.clip([*np.linspace(low, high, 60), *near, *-near, 0.0], low, high))
    widths = np.min([each.further_widths(axis, probes) for each in active], axis=0)
    means = [x.mean for x in extents[len(beside) :]] + [0.0] * from_rest
    if len(needs) > 1:  # it travels from one stage's mean to the next
        on_the_way = (probes > min(means)) & (probes < max(means))
        widths[on_the_way] = np.interp(means, probes, widths).min()
    rests = low <= 0 <= high and max(x.idle for x in extents) > IDLE
    crossing = needs[-1].crossing(axis)
    needed = np.array([crossing.value] if crossing else [])
    if not rests:
        cells = equidistributed(Widths(probes, widths), needed)
        return BoundedCells(cells.edges, cells.sizes)
    # A cell of three states, centred on 0, has a Gauss point there, and holds what rests exactly.
    half = 0.25 * float(np.interp(0.0, probes, widths))
    edges, sizes = [np.array([-half, half])], [np.array([3])]
    for place, (first, last) in enumerate([(low, -half), (half, high)]):
        if first < last:
            own = np.unique(np.clip(probes, first, last))
            cells = equidistributed(Widths(own, np.interp(own, probes, widths)), needed)
            edges.append(cells.edges)
            sizes.insert(2 * place, cells.sizes)
    return BoundedCells(np.unique(np.concatenate(edges)), np.concatenate(sizes))
