"""A neuron whose threshold is out of reach, as one whose cells end where its voltage does.

Such a neuron is solved as a copy that never fires. The copy's `v_th` is a ceiling that the voltage
reaches with a probability below round-off, and that holds it back as a floor does.
"""

from copy import copy
from math import ceil, floor, inf

from ...inputs.streams import AtMostOne
from ...inputs.wiring import DrivenNeuron
from ...model.checks import store
from ...model.neurons import SWITCHED_OFF
from ..level import Level
from ..transient import History
from .tails import LEAST_SPAN, Tails

# mV. The ends of the range are multiples of this, so that round-off does not move the cells.
_ROUNDING = 2.0**-6


def with_ceiling(neuron: DrivenNeuron, keeps_reset: bool = False) -> DrivenNeuron:
    """Return `neuron` for its stationary state: the copy, or itself if it can fire.

    Unless it `keeps_reset`, the copy's reset lies where the voltage rests, since cells are laid
    around the reset and the real one is never visited.
    """
    model = neuron.model
    if model.v_th < SWITCHED_OFF and Tails(neuron).is_within_reach(model.v_th):
        return neuron
    top, rest = _ceiling(neuron, model.v_reset), Tails(neuron).resting(model.v_reset)
    if top is None or rest is None:
        return neuron
    if keeps_reset or model.adaptation:
        return _capped(neuron, top, model.v_reset)
    reset = _ROUNDING * floor(rest / _ROUNDING)
    reset = reset if model.v_min is None else max(reset, model.v_min)
    return _capped(neuron, _ceiling(neuron, reset) or top, reset)


def with_common_ceiling(history: History, level: Level) -> History:
    """Return `history` with one ceiling for all its stages, unless the neuron can fire in one."""
    inputs, model = list(dict.fromkeys(history.inputs)), history.inputs[0].model
    may_fire = (history.is_mixed or Tails(x).is_within_reach(model.v_th) for x in inputs)
    if model.v_th < SWITCHED_OFF and any(may_fire):
        return history
    start = model.v_reset if history.voltage is None else max(model.v_reset, history.voltage)
    bounded = {x: own for x in inputs if (own := _ceiling(x, start)) is not None}
    top = max([start, *bounded.values()])
    for neuron, steps in zip(history.inputs, history.steps, strict=True):
        if neuron not in bounded:
            top += Tails(_at_worst(neuron, start)).travel(top, steps)
    if len(inputs) > 1:  # one stage's noise may spread what another has left at its own ceiling
        top = max([top, *(_ceiling(x, top) or model.v_th for x in bounded)])
    top += history.margin(level) * (top - start + LEAST_SPAN)
    is_bounded = history.voltage is not None or inputs[0] in bounded
    if top >= model.v_th or not is_bounded:
        require_threshold(inputs[0])
        return history
    capped = {x: _capped(x, top, model.v_reset) for x in inputs}
    return history._replace(inputs=tuple(capped[x] for x in history.inputs))


def _ceiling(neuron: DrivenNeuron, start: float) -> float | None:
    """Return a voltage below threshold that it never reaches from `start`, if there is one."""
    model, tops = neuron.model, []
    if model.adaptation and model.v_th < SWITCHED_OFF:
        return None  # it may fire on a rebound, or keep itself firing once it has begun
    # Adaptation follows a slow change of the voltage fully, and a quick one not at all.
    for coupling in {0.0, model.adaptation.coupling if model.adaptation else 0.0}:
        tails = Tails(_at_worst(neuron, start), coupling)
        rest = tails.resting(start)
        if rest is None or (top := tails.reach(max(rest, start))) is None:
            return None
        tops.append(max(top, rest + LEAST_SPAN, start + LEAST_SPAN))
    found = max(tops)
    if model.adaptation:  # a rebound overshoots the rest by less than the voltage was below it
        found += abs(found - model.v_rest) * (model.adaptation.coupling > 0)
    return found if found + 2 * _ROUNDING < model.v_th else None


def _at_worst(neuron: DrivenNeuron, voltage: float) -> DrivenNeuron:
    """Return it with a spike a step at each synapse that raises `voltage`, and none at the others.

    The random events that stand in for synapses do not bound what bursts and volleys do.
    """
    sources = [x for x in neuron.streams if not isinstance(x.events, AtMostOne)]
    synapses = [
        x._replace(events=1.0)
        for x in neuron.synaptic
        if (x.weights[0] > 0 if x.reversal is None else x.reversal > voltage)
    ]
    return neuron._replace(streams=(*sources, *synapses))


def _capped(neuron: DrivenNeuron, top: float, reset: float) -> DrivenNeuron:
    model = copy(neuron.model)
    v_th = _ROUNDING * (ceil(top / _ROUNDING) + 1)
    store(model, _with_threshold=neuron.model, v_th=v_th, v_reset=reset)
    return neuron._replace(model=model)


def require_threshold(neuron: DrivenNeuron) -> None:
    """Refuse a `neuron` that has neither a ceiling nor a threshold to stop its voltage."""
    if neuron.v_th == inf:
        raise ValueError(
            f"{neuron.model._as_stated()!r} has no stationary state under its input: it has no "
            "threshold, and nothing pushes the voltage back down, so it wanders off upward. Give "
            "it a leak, less excitation or drive, or a finite v_th."
        )
