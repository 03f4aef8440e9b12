"""A rough stationary solution, which tells over what ranges a neuron's variables need cells."""

from dataclasses import astuple
from math import log, sqrt

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ...inputs.wiring import DrivenNeuron
from ..level import PILOT_ACCURACY, Level
from . import events
from .basins import Place, basins, resting_point, solvable_basins
from .chain import MultivariateChain
from .meshes import MeshPlan, Pilot, axes_for, unfiltered


def chain_on(
    neuron: DrivenNeuron, pilot: Pilot, level: Level, coarser: MultivariateChain | None
) -> MultivariateChain:
    """Return a neuron's chain on the ranges of `pilot`. Its solver starts from `coarser`."""
    variables = events.variables([neuron])
    plan, found = MeshPlan(neuron, variables, pilot, level), basins(neuron)
    others = [] if found.is_final else other_places(neuron, pilot)
    beside = [MeshPlan(neuron, variables, place, level) for place in others]
    lowest = min(each.lowest for each in (plan, *beside))
    axes = axes_for([plan], lowest, level.detail.widest, beside=beside)
    return MultivariateChain(neuron, level, axes, coarser, found)


def other_places(neuron: DrivenNeuron, pilot: Pilot) -> list[Pilot]:
    """Return where else its adaptation stays for a while, beside what `pilot` has seen."""
    if events.variables([neuron])[0].kind != "adaptation":
        return []
    found = basins(neuron)
    beyond = (x for x in found.lingering if abs(x.adaptation - pilot.mean) > 3 * pilot.spread)
    return [_at(place, neuron) for place in (*found.rivals, *beyond)]


def _at(place: Place, neuron: DrivenNeuron) -> Pilot:
    least = max(0.3 * abs(neuron.model.adaptation.jump), 1e-3)
    return Pilot(mean=place.adaptation, spread=max(place.spread, least))


def piloted(neuron: DrivenNeuron) -> tuple[Pilot, MultivariateChain]:
    """Solve roughly, and set the ranges from that solution, until they hold it."""
    model, level = neuron.model, Level(PILOT_ACCURACY)
    usual = solvable_basins(neuron).usual
    if rest := resting_point(neuron):
        pilot = Pilot(mean=rest.adaptation, spread=1e-4)
        return pilot, chain_on(neuron, pilot, level, None)
    adapts = events.variables([neuron])[0].kind == "adaptation"
    pilot, chain = _first_guess(neuron, level) if adapts else Pilot(), None
    if adapts and usual and abs(usual.adaptation - pilot.mean) > pilot.spread:
        pilot = _at(usual, neuron)
    for _ in range(tuning.PILOT_ROUNDS):
        before, old = chain.rate if chain else np.inf, pilot
        chain = chain_on(neuron, pilot, level, chain)
        # Where spikes excite, a rate below 0 can be any number of times the real one.
        rate = chain.rate if adapts and model.adaptation.jump < 0 else abs(chain.rate)
        spikes = max(rate, tuning.SILENT) * model.tau_m / neuron.dt
        if model._fires:  # otherwise, no spike comes from the tails
            pilot = pilot._replace(rarity=float(np.clip(-log(spikes) - 2, 0.0, old.rarity + 6)))
        fits = pilot.rarity < old.rarity + 3
        if adapts:
            pilot = _with_adaptation(pilot, chain, abs(chain.rate - before))
            # Cells as wide as a jump cannot measure a spread far below it, and do not depend on it.
            least = 0.4 * (3 * old.spread > abs(model.adaptation.jump))
            fits &= pilot.depth == old.depth and least < pilot.spread / old.spread < 1.5
            fits &= abs(pilot.mean - old.mean) < 1.5 * old.spread
            fits &= _holds_spikes(chain, pilot)
        if fits:
            return pilot.rounded(), chain
        if pilot.depth > tuning.MAX_DEPTH:  # on such cells, a wrong solution can seem to fit
            break
    if basins(neuron).rivals:
        raise basins(neuron).refusal(neuron)
    raise AccuracyError(
        f"No range was found for the adaptation of {model!r}: it may grow without bound under "
        "this input, or swing too widely for cells to hold. Try ll.simulate."
    )


def _first_guess(neuron: DrivenNeuron, level: Level) -> Pilot:
    """Balance the adaptation against the rate that the mean input and its noise suggest."""
    model, dt = neuron.model, neuron.dt
    tau, jump, coupling = astuple(model.adaptation)
    voltages = np.linspace(min(model.v_reset, model.v_rest), model.v_th, 200)
    step = unfiltered(neuron, 0.0, level).rough_displacement(voltages)
    # A spike's upswing takes no time, so only the way up to the slowest point counts.
    top = max(int(np.argmin(step.mean)), 20)
    middle, gap = voltages[3 * top // 4], voltages[top] - voltages[0]
    push = step.mean[3 * top // 4] * model.tau_m / dt
    noise = sqrt(step.variance[top] * model.tau_m / dt)
    typical = coupling * (middle - model.v_rest)
    typical += coupling * min(push - typical, 0.0) / max(1 + coupling, 0.3)
    gain = jump * tau / (model.tau_m * gap)
    mean = typical + gain * max(push - typical, 0.2 * noise) / (1 + abs(gain))
    spread = 0.3 * (abs(mean) + abs(jump) + abs(coupling) * noise)
    return Pilot(0.0, 0.0, float(mean), max(float(spread), 1e-6))


def _with_adaptation(old: Pilot, chain: MultivariateChain, change: float) -> Pilot:
    """Return the ranges that `chain` asks for, whose rate is off the last round's by `change`."""
    model, masses, accuracy = chain.neuron.model, chain.stationary, chain.level.accuracy
    values, foot = chain.observable("adaptation").values, float(chain.cells.edges[0])
    mean = float(masses @ values)
    # A distribution that has piled up at one end is wider than it looks. None is narrower than the
    # sawtooth of regular spikes.
    spikes = np.clip(chain.rate * model.adaptation.tau / chain.neuron.dt, 1e-7, 1.0)
    sawtooth = abs(model.adaptation.jump) * sqrt(spikes / 12)
    spread = sqrt(abs(masses @ (values - mean) ** 2))
    spread = max(spread, 0.25 * abs(mean - old.mean), sawtooth, 1e-7)
    at_foot = abs(masses.reshape(-1, chain.sizes[-1])[:, 0].sum()) > 0.1 * accuracy
    # Far down and without a leak, what is left in the lowest cell is only its polynomial's ripple.
    is_deep = old.depth > 3 * (model.v_th - model.v_reset) and change < accuracy * chain.rate
    deeper = at_foot and foot != model.v_min and not is_deep
    depth = 2 * old.depth + 2 * spread + 1 if deeper else old.depth
    return Pilot(old.rarity, depth, mean, spread, *_at_spikes(chain, values))


def _at_spikes(chain: MultivariateChain, values: np.ndarray) -> tuple[float, float]:
    """Return the mean and spread of `values` at spikes, or NaN if ripples outweigh the spikes."""
    spikes = chain.stationary * chain.spike
    if spikes.sum() < max(0.5 * np.abs(spikes).sum(), tuning.SILENT):
        return np.nan, np.nan
    mean = float(spikes @ values / spikes.sum())
    return mean, sqrt(abs(spikes @ (values - mean) ** 2 / spikes.sum()))


def _holds_spikes(chain: MultivariateChain, pilot: Pilot) -> bool:
    """Tell whether the cells reach two spreads beyond the adaptation at spikes, or to its bound."""
    low, high = chain.axes.further[0].edges[[0, -1]]
    own, reach = chain.neuron.model.adaptation, 2 * pilot.spike_spread
    is_low = pilot.spike_mean - reach < low and (own.coupling or own.jump < 0)
    is_high = pilot.spike_mean + reach > high and (own.coupling or own.jump > 0)
    return not (is_low or is_high)
