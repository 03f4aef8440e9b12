"""What a statistic declares that it needs, and what that means for meshes and bases."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..neuron.level import Detail, Level
from ..neuron.protocol import Discretisation, Smoothness
from .engine import Engine
from .systems import Purpose

Timing = Literal["totals", "frequencies", "lags"]


class Needs(NamedTuple):
    """What a statistic needs of the systems that it reads.

    Attributes
    ----------
    neurons
        The neurons that it describes.
    is_moment
        Whether it is a moment of one spike for each entry of `neurons`, which may then repeat.
    intervals
        Whether it follows each neuron from one of its spikes to the next.
    timing
        Whether it only sums over the times between spikes, or resolves frequencies, or single lags.
    counts
        Whether it gives the probabilities of numbers of spikes, rare ones included.
    window
        The time in which it counts, ms. With 0, its bases need not follow the counts.
    voltages
        Whether it reads the neurons' states, and not only their spikes.
    spacing
        For a density of the voltage, the distance over which it is smoothed, mV.
    power
        The highest power of the voltage that it averages.
    is_users
        Whether it is a user's function of the states, which may be far from smooth.
    meshes
        Pairs of a neuron and its level, if the result is written on those states.
    """

    neurons: tuple[int, ...]
    is_moment: bool = False
    intervals: bool = False
    timing: Timing = "totals"
    counts: bool = False
    window: float = 0.0
    voltages: bool = False
    spacing: float | None = None
    power: int = 0
    is_users: bool = False
    meshes: tuple[tuple[int, Level], ...] = ()

    @classmethod
    def of_spikes(cls, *neurons: int, timing: Timing = "totals") -> "Needs":
        """Return the needs of a moment with one spike of each of `neurons`."""
        return cls(neurons, is_moment=True, timing=timing)


def purpose_of(engine: Engine, needs: Needs, group: Sequence[int]) -> Purpose:
    """Return what the bases must keep in the system of the neurons `group`."""
    originals = (engine.wiring.originals[i] for i in needs.neurons if needs.is_moment)
    spikes = Counter(neuron for neuron in originals if neuron in group)
    most = max(spikes.values(), default=0)
    # The last spike of a moment is only read, and is never in flight.
    repeats = 1 if needs.intervals else max(min(most, spikes.total() - 1) - 1, 0)
    window = round(needs.window / engine.population.dt)
    refires = needs.intervals or most > 1
    order = len(group) if window else len(spikes)
    return Purpose(needs.voltages, refires, repeats, window, order=max(order, 2))


def detail_of(engine: Engine, needs: Needs, first: Level) -> Detail:
    """Return what the meshes must resolve. The neurons are diagnosed on the `first` level."""
    if not engine.choices.is_adaptive or needs.meshes:
        return Detail()
    distinct = {engine.wiring.originals[i] for i in needs.neurons}
    refires = needs.intervals or (needs.is_moment and len(distinct) < len(needs.neurons))
    smoothness, widest = smoothness_of(engine, needs, first), None
    # A rare count is a quick way from the reset, where cells are otherwise wide.
    if needs.counts or needs.is_users:
        widest = np.inf
    if needs.spacing:  # atoms need cells about as narrow as the smoothing
        widest = 2 * needs.spacing if smoothness else np.inf
    if engine.wiring.is_reached(*needs.neurons):
        # A circuit can afford the cells for a faint lattice only where its ripples would show.
        from_reset = bool(needs.spacing) or (refires and needs.timing != "totals")
        return Detail(widest, from_reset, power=needs.power)
    own, is_erratic = discretisations(engine, needs), smoothness == Smoothness.ERRATIC
    if len(distinct) == 1 and needs.timing == "lags" and not needs.counts:
        widest = own[0].ripple_width
    cancels = needs.is_moment and not refires and is_erratic
    from_reset = not (cancels and all(each.ripples_cancel(first) for each in own))
    by_age = refires and len(distinct) == 1 and own[0].is_clocklike(first)
    return Detail(widest, from_reset, needs.power, by_age)


def smoothness_of(engine: Engine, needs: Needs, first: Level) -> Smoothness:
    """Return that of the least smooth of the neurons, and of those that reach them."""
    return max(each.smoothness(first) for each in discretisations(engine, needs))


def discretisations(engine: Engine, needs: Needs) -> list[Discretisation]:
    """Return the distinct ones of the neurons, and of those that reach them."""
    groups = engine.groups(needs.neurons, dense=False)
    return list(dict.fromkeys(engine.neuron(i) for group in groups for i in group))
