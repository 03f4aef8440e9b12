"""The linear response of a neuron's rate to a small, periodic change of its input.

A change in one step moves the stationary distribution by the step's derivative. What that does to
all later spikes, weighted by their phases, is a resolvent of the chain.
"""

from typing import Any

import numpy as np

from .. import tuning
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl, Measured
from ..inputs.streams import ONCE, Stream, by_sign
from ..model.sources import EventSource
from ..model.variables import synaptic_times
from ..neuron.level import Detail, Level
from ..neuron.protocol import NeuronChain, Smoothness
from ..reduction.full_model import Member, full_model
from ..reduction.modes import Mode
from ..results.classes import Susceptibility
from ..tuning import Fitted
from .conditioning import Waves
from .moments import per_second
from .spectra import with_frequencies

# The states allow for at least so many events of the source in a time constant.
PROBE_EVENTS: Fitted[float] = 0.1


def susceptibility(
    control: ErrorControl, neuron: int, frequencies: Any, source: int | None
) -> Susceptibility:
    """Return the response to the drive, or to the rate of the source at that position."""
    control, frequencies = with_frequencies(control, frequencies)
    what = f"the susceptibility of neuron {neuron}"
    if control.engine.wiring.is_reached(neuron):
        raise ValueError(
            f"Cannot give {what}: it is given only for a neuron that no synapse reaches. Replace "
            "its synapses by Poisson sources, or follow a small step of the input with evolve()."
        )
    if control.adaptive.engine.neuron(neuron).orbits(control.adaptive.first):
        raise ValueError(
            f"Cannot give {what}: it fires like a clock, and locks to any rhythm however faint. "
            "Give it noisy input."
        )
    events = None if source is None else control.population._event_sources[source]

    def measure(engine: Engine, level: Level) -> Measured:
        mode, change = (
            _by_drive(engine, level, neuron)
            if events is None
            else _by_events(engine, level, neuron, events)
        )
        waves = Waves(2 * np.pi * frequencies / per_second(engine))
        functional = mode.spike - mode.rate * mode.marginal.mass
        (found,) = waves.read(mode.marginal, functional, mode.represent(change)[None])
        values = found[0] + found[1:]
        least = tuning.SILENT * per_second(engine) / control.tol
        return Measured(values, max(np.abs(values).max(), least))

    values, errors, _ = control.converge(what, measure, [neuron])
    return Susceptibility(
        values=values,
        error=float(errors.max()),
        neurons=(neuron,),
        frequencies=frequencies,
        source=source,
    )


def _by_drive(engine: Engine, level: Level, neuron: int) -> tuple[Mode, np.ndarray]:
    """Return a neuron's mode, and by how much a mV of drive moves its states, per second."""
    # Between sparse events the voltage waits at one point, where each atom of a drawn amplitude
    # makes a step in what is to come.
    is_drawn = any(x.amplitude and x.events != ONCE for x in engine.wiring.neurons[neuron].streams)
    is_sparse = is_drawn and engine.neuron(neuron).smoothness(level) == Smoothness.ERRATIC
    mode = engine.alone(neuron, level._replace(detail=Detail(more_atoms=is_sparse)))
    return mode, mode.chain.drive_effect(mode.chain.stationary) * per_second(engine)


def _by_events(
    engine: Engine, level: Level, neuron: int, source: EventSource
) -> tuple[Mode, np.ndarray]:
    """Return likewise what a Hz of `source` does: each second, one step has one event more."""
    own = engine.wiring.neurons[neuron]
    weights = dict(zip(source.targets, source._weights, strict=True))
    event = Stream(ONCE, (weights.get(neuron, 0.0),), source._amplitude, source.reversal)
    events = by_sign((event,)) if len({*synaptic_times(own.model)}) > 1 else (event,)
    mode = engine.alone(neuron, level)
    if not event.weights[0]:
        return mode, np.zeros(mode.chain.size)
    least = PROBE_EVENTS / mode.chain.time_constant
    if source.rate * source._p_copy / per_second(engine) < least and not mode.chain.is_exact:
        # The usual states need not reach to where so rare an event leads.
        probes = tuple(x._replace(events=least) for x in events)
        chain = engine.chain(own._replace(streams=own.streams + probes), level)
        member = Member(own, level, own.streams, (), chain.atoms, False)
        mode = full_model(member, _settled_anew(chain.under(own.streams)), 0.0).mode
    masses = mode.chain.stationary
    moved = [mode.chain.under((*own.streams, x)).mean @ masses - masses for x in events]
    return mode, source._p_copy * np.sum(moved, axis=0)


def _settled_anew(chain: NeuronChain) -> NeuronChain:
    """Drop a stationary state that `chain` has taken over from the one that it was made of."""
    vars(chain).pop("stationary", None)
    return chain
