"""The cells of a neuron with further variables.

The voltage's are those that it would need if all input acted at once, narrowed for what filters
change. Each further variable's follow from its `Extent`.
"""

from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from math import exp, expm1, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from ... import tuning
from ...inputs.jumps import StepInput
from ...inputs.streams import Stream, sign_of
from ...inputs.wiring import DrivenNeuron
from ...model.variables import Variable, receiver
from ...tuning import Fitted, Limit
from ..kronecker_chain import tightening
from ..lattice.diagnosis import diagnose
from ..lattice.discontinuities import discontinuities
from ..level import PILOT_ACCURACY, REACH, Level
from ..mesh.grading import GROWTH, PACKET_GROWTH, SMOOTH_WIDTH, Widths, cell_widths, equidistributed
from ..voltage.cells import MOST_STATES, BoundedCells, Cells
from ..voltage.motion import Motion
from . import events
from .chain import Axes, is_noiseless, membrane_time
from .shot_noise import Extent, shot_noise

# The widths below are those of level 0, and shrink by `Level.cell_scale`.

# The adaptation's range holds bursts, in which each further spike counts as rarer by e to this
# power. Without them, the rate of a quiet neuron that its spikes excite is off by up to 3 %.
BURST_RARITY: Fitted[float] = 4.0
# The width of a synaptic variable's cells around its mean, in its standard deviations. It sets the
# number of states along that axis, and wider cells need further levels.
FURTHER_BULK: Fitted[float] = 1.3
# The share of one event's size that counts as the least standard deviation of a further variable.
# Under rare events the true one is tiny, and would ask for hundreds of cells.
FURTHER_JUMP: Fitted[float] = 0.3
# The width of cells where the adaptation decides whether the neuron fires, in standard deviations
# of the voltage. Without these cells, the rate of a neuron with large jumps is off by 2e-3.
AT_SILENCING: Fitted[float] = 2.5
# Their least width, as a share of the bulk's width, or for the voltage of the reset's height on the
# upswing. Narrower cells blur weak noise so little that the stationary solver can stall on bursts.
LEAST_AT_SILENCING: Fitted[float] = 0.1
# The width of cells at 0 of a synaptic variable that rests there, in sizes of one event. They hold
# the end of each decay, which is most of the time for a variable that only a synapse feeds.
AT_ZERO: Fitted[float] = 0.1
# mV. An adaptation with a smaller standard deviation does not smear a lattice of voltages. The
# cells then need edges at its discontinuities, or levels can agree and all be wrong.
FAINT_ADAPTATION: Fitted[float] = 0.2
# With fewer events than this in a membrane time constant, single events decide about spikes, and
# no filter smooths the discontinuities that they cause. Such a neuron gets the same edges.
FEW_EVENTS: Fitted[float] = 10.0
# The width of cells that follow a lattice of voltages, as a share of its period. At 1, the first
# levels all blur the lattice alike, and miss the ripples in the first spikes after a reset.
ON_RIPPLES: Fitted[float] = 0.4
# The share by which the voltage's cells are wider if all input is filtered, since its density is
# then smoother. Without it, a neuron has a fifth more states for about the same error.
LOOSENING: Fitted[float] = 0.4
# The least width of the cell at threshold under filtered input, in standard deviations of the
# voltage. A tenth of it adds 14 % to the states and gains little; without that cell's rule, errors
# are up to 8 times larger.
FILTERED_LAYER: Fitted[float] = 0.03

# The most cells across a range in which weak noise makes the decision about a spike sharp. A neuron
# without noise would ask for infinitely many.
_MOST_SHARP_CELLS: Limit[int] = 16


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


class AtomLocations(NamedTuple):
    """Ascending `values` at or near which a variable is found with a large probability.

    Each gets a cell of so many `states`, which extends by one of the `reaches` to either side. With
    three states, the middle Gauss point is the value itself.
    """

    values: np.ndarray
    reaches: np.ndarray
    states: int


class MeshPlan:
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

    def _arriving(self, port: int) -> tuple[Stream, ...]:
        return events.arriving(self.neuron.model, self.variables, self.neuron.streams, port)

    def _extent(self, axis: int) -> Extent:
        variable, model, pilot = self.variables[axis], self.neuron.model, self.pilot
        rarity, power = self.motion.rarity, self.level.detail.power
        if variable.kind != "adaptation":
            is_fed = variable.kind == "synapse" and model.psc == "alpha"
            streams, ratio = self._arriving(axis + 1 + is_fed), self.neuron.dt / variable.tau
            return shot_noise(streams, ratio, is_fed, rarity + pilot.rarity, power)
        _, jump, coupling = astuple(model.adaptation)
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
        if jump > 0 and self.upswing:  # a burst goes on until the adaptation turns the drift there
            most = jump * variable.tau / (model.t_ref + self.neuron.dt)
            high = max(high, min(self._nullcline(model.v_reset)[1].min(), most) + jump)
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
        law = StepInput.of(self._arriving(0), model.v_th, self.level.atoms).law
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

    def _is_likely(self, masses: np.ndarray) -> np.ndarray:
        """Tell which atoms need cells: blurring one costs about the square of its probability."""
        return masses**2 > self.level.accuracy

    def rests(self, axis: int) -> bool:
        """Tell whether a variable is at 0, or nearly so, for a share of the time that matters."""
        return bool(self._is_likely(np.array(self.extents[axis].idle)))

    def atoms(self, axis: int) -> AtomLocations | None:
        """Return the likely values of a filter that holds little but the last step's events.

        Other Gauss points would replace its jumps by sizes that never occur.
        """
        model, extent, aim = self.neuron.model, self.extents[axis], self.level.accuracy
        # Rare events leave a slow filter little spread too, but each decays through all its values.
        if self.variables[axis].tau >= self.neuron.dt:
            return None
        streams = self._arriving(axis + 1)
        (points, masses), _, is_thinned = StepInput.of(streams, model.v_th, self.level.atoms)
        values = np.sort(points[self._is_likely(masses), 0])
        if len(values) < 2 or (is_thinned and any(stream.amplitude for stream in streams)):
            return None
        gaps = np.diff(values, prepend=-np.inf, append=np.inf)
        reaches = np.minimum(gaps[1:], gaps[:-1]) / 2
        left = exp(-self.neuron.dt / self.variables[axis].tau) * extent.spread
        if REACH * left > np.median(reaches):
            return None
        if left < aim * np.median(reaches):
            return AtomLocations(values, reaches * min(self.level.cell_scale, 1.0), 3)
        # What is left of earlier events spreads each atom, and finer levels must resolve that.
        states = int(np.clip(round(3 / self.level.cell_scale), 2, MOST_STATES))
        return AtomLocations(values, np.minimum(reaches, REACH * left), states)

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
        share = SMOOTH_WIDTH
        if variable.kind != "adaptation":
            # A pair's joint density is a ridge, as wide as the private part of that spread.
            private = max(1 - self.neuron.input_correlation, 0.01)
            share = min(FURTHER_BULK, SMOOTH_WIDTH * sqrt(private))
        bulk = share * max(spread, FURTHER_JUMP * jump)
        # Rare spikes come from the tails, which then need the widths of the bulk.
        growth = GROWTH / (1 + self.pilot.rarity)
        widths = bulk + growth * np.maximum(np.abs(probes - mean) - spread, 0.0)
        if crossing := self.crossing(axis):
            away = np.maximum(np.abs(probes - crossing.value) - crossing.blur, 0.0)
            near = bulk * crossing.sharpness + away
            # Across what the other variable blurs, there is nothing to resolve.
            widths = np.minimum(widths, np.maximum(near, crossing.blur))
        if variable.kind == "adaptation":
            widths = np.minimum(widths, self._adaptation_widths(probes, bulk))
        elif is_noiseless(self.neuron):
            beyond = np.maximum(np.abs(probes) - jump, 0.0)
            widths = np.minimum(widths, jump / _MOST_SHARP_CELLS + GROWTH * beyond)
        if self.rests(axis):  # it rests at 0, or decays toward that
            widths = np.minimum(widths, AT_ZERO * jump / sqrt(idle) + np.abs(probes))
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
        widths = near + away
        if model.adaptation.jump >= 0 or mean <= stops:
            return widths
        # If spikes excite a quiet neuron, its rate rises by orders of magnitude on the way to that
        # value. A ripple in a cell that spans several of them would outweigh all real spikes.
        e_fold = self.spread / sqrt(2 * (self.pilot.rarity + 2))
        near = max(AT_SILENCING * e_fold, (mean - stops) / _MOST_SHARP_CELLS)
        away = np.abs(probes - np.clip(probes, stops, mean))
        return np.minimum(widths, near + GROWTH * away)

    @cached_property
    def _variances(self) -> tuple[float, float, float]:
        """The variance (mV²) of a step's input: all, what shows in that step, and what lasts."""
        model, dt, membrane = self.neuron.model, self.neuron.dt, self._membrane
        whole = sudden = lasting = self._at_threshold[1]
        for port, variable in enumerate(self.variables, 1):
            force = 1.0 if variable.reversal is None else variable.reversal - model.v_th
            own = (force * shot_noise(self._arriving(port), 1e3, False, 1.0).spread) ** 2
            delay = events.delay(variable)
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
            widths = np.minimum(widths, (layer + model.v_th - probes) * scale)
        if is_filtered and is_noiseless(self.neuron):
            widths = np.minimum(widths, (model.v_th - lowest) / _MOST_SHARP_CELLS * scale)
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

        Further variables smear a lattice, with three exceptions: they are faint or brief, they
        often rest at 0 while other jumps act at once, or events are few.
        """
        dt, jumps = self.neuron.dt, bool(self._arriving(0))
        are_faint = (
            self.extents[axis].spread < FAINT_ADAPTATION
            if variable.kind == "adaptation"
            else variable.tau < dt or (jumps and self.rests(axis))
            for axis, variable in enumerate(self.variables)
        )
        count = sum(stream.events for stream in self.neuron.streams) * self._membrane / dt
        return all(are_faint) or count < FEW_EVENTS

    @property
    def ripple_width(self) -> float | None:
        """The width (mV) of cells that hold a lattice from the reset, if one nears threshold.

        Further variables may smear that lattice too little and too late to hide it from the
        first spikes after the reset.
        """
        if not (self._arriving(0) or any(x.tau < self.neuron.dt for x in self.variables)):
            return None
        if not (traits := diagnose(self.motion)).lattice:
            return None
        return max(ON_RIPPLES * traits.lattice.period, traits.gap / tuning.RIPPLE_CELLS)

    def voltage_edges(self, lowest: float) -> np.ndarray:
        """Return the voltages at which a jump just reaches threshold, where those matter."""
        is_filtered = any(x.kind != "adaptation" and x.tau > self.neuron.dt for x in self.variables)
        # A variable that only synapses feed is at 0 until an arrival, and smooths nothing before.
        if (is_filtered and not self.neuron.synaptic) or not self.is_sudden:
            return np.zeros(0)
        # A brief filter delivers an event early in the step, and the leak then takes its share.
        model, dt, streams = self.neuron.model, self.neuron.dt, []
        for stream in self.neuron.streams:
            variable, share = receiver(model, sign_of(stream, 0), stream.reversal), 1.0
            if variable and variable.tau < dt and stream.reversal is None:
                share = exp(-max(dt - events.delay(variable), 0.0) / model.tau_m)
            streams.append(stream._replace(weights=(share * stream.weights[0],)))
        leaked = self.neuron._replace(streams=tuple(streams))
        return discontinuities(unfiltered(leaked, self.pilot.mean, self.level).down_to(lowest))


def unfiltered(neuron: DrivenNeuron, adaptation: float, level: Level) -> Motion:
    """Return the voltage's motion if all input acted at once, under a constant `adaptation`.

    It only serves to choose cells, so its drift is as rough as the pilot's.
    """
    return Motion(neuron.driven(-adaptation), level, PILOT_ACCURACY)


def axes_for(
    plans: Sequence[MeshPlan],
    lowest: float,
    widest: float | None,
    start: float | None = None,
    visited: float = np.inf,
    beside: Sequence[MeshPlan] = (),
) -> Axes:
    """Return cells that serve all `plans`, and a `start` at that voltage with variables at 0.

    The cells between the reset and a voltage that is `visited` in passing are no wider than those
    above the reset. The plans `beside` are for states that the neuron enters only now and then.
    """
    wanted = [each.voltage_widths(lowest, widest) for each in (*plans, *beside)]
    probes = np.unique(np.concatenate([own for own, _ in wanted]))
    widths = np.min([np.interp(probes, *own) for own in wanted], axis=0)
    usual = widths[probes >= plans[0].neuron.model.v_reset].max()
    widths = np.where(probes > visited, np.minimum(widths, usual), widths)
    edges = plans[-1].voltage_edges(lowest)
    if start is not None:
        growth = PACKET_GROWTH * plans[0].level.cell_scale
        widths = np.minimum(widths, widths.min() + growth * np.abs(probes - start))
    if widest is not None:
        edges = np.append(edges, plans[0].neuron.model.v_reset)
    variables = plans[0].variables
    further = tuple(
        _further_cells(plans, beside, axis, start is not None) for axis in range(len(variables))
    )
    centres = tuple(extent.mean for extent in plans[-1].extents)
    voltage = equidistributed(Widths(probes, widths), edges)
    return Axes(variables, further, voltage, centres, plans[-1].spread)


def _further_cells(
    plans: Sequence[MeshPlan], beside: Sequence[MeshPlan], axis: int, from_rest: bool
) -> Cells:
    extents = [each.extents[axis] for each in (*beside, *plans)]
    # A stage in which the variable has no input asks for no widths of its own.
    widest = max(x.high - x.low for x in extents)
    pairs = zip((*beside, *plans), extents, strict=True)
    active = [each for each, x in pairs if x.high - x.low > 1e-3 * widest]
    ends = [end for x in extents for end in x[:2]] + [0.0] * from_rest
    low, high = min(ends), max(ends)
    near = np.geomspace(1e-4, 1.0, 30) * (high - low)
    probes = np.unique(np.clip([*np.linspace(low, high, 60), *near, *-near, 0.0], low, high))
    widths = np.min([each.further_widths(axis, probes) for each in active], axis=0)
    means = [x.mean for x in extents[len(beside) :]] + [0.0] * from_rest
    if len(plans) > 1:  # it travels from one stage's mean to the next
        on_the_way = (probes > min(means)) & (probes < max(means))
        widths[on_the_way] = np.interp(means, probes, widths).min()
    crossing = plans[-1].crossing(axis)
    wanted, needed = Widths(probes, widths), np.array([crossing.value] if crossing else [])
    atoms = plans[-1].atoms(axis)
    if atoms is None and low <= 0 <= high and any(each.rests(axis) for each in (*beside, *plans)):
        atoms = AtomLocations(np.zeros(1), 0.25 * np.interp([0.0], probes, widths), 3)
    cells = _around(atoms, wanted, needed) if atoms else equidistributed(wanted, needed)
    return BoundedCells(cells.edges, cells.sizes)


def _around(atoms: AtomLocations, wanted: Widths, needed: np.ndarray) -> Cells:
    """Return a cell around each of the `atoms`, and cells of the `wanted` widths between those."""
    probes = wanted.probes
    bounds = np.ravel([atoms.values - atoms.reaches, atoms.values + atoms.reaches], order="F")
    gaps = np.concatenate([probes[:1], bounds, probes[-1:]]).reshape(-1, 2)
    edges, sizes = [min(probes[0], bounds[0])], []
    for number, (first, last) in enumerate(gaps):
        if last - first > 1e-6 * atoms.reaches.min():
            own = np.unique(np.clip(probes, first, last))
            cells = equidistributed(Widths(own, np.interp(own, *wanted)), needed)
            edges += cells.edges[1:].tolist()
            sizes += np.maximum(cells.sizes, 2).tolist()  # one state would not keep the mean
        if number < len(atoms.values):
            edges.append(bounds[2 * number + 1])
            sizes.append(atoms.states)
    return Cells(np.array(edges), np.array(sizes))
