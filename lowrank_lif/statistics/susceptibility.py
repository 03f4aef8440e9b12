"""The linear response of a neuron's rate to a small, periodic change of its input.

A change in one step moves the stationary distribution by the step's derivative. What that does to
all later spikes, weighted by their phases, is a resolvent of the chain.
"""

import numpy as np
from numpy.typing import ArrayLike

from .. import tuning
from ..convergence.approximation import Approximation
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..convergence.statistic import Measured, Statistic
from ..inputs.streams import ONCE, Stream, by_sign
from ..joint.embedded import Embedded
from ..model.sources import EventSource
from ..model.variables import synaptic_times
from ..neuron.protocol import NeuronChain
from ..reduction.full_model import Member, full_model
from ..reduction.modes import Mode
from ..results.classes import Susceptibility
from ..tuning import Fitted
from .conditioning import Waves
from .reporting import error_of
from .spectra import with_frequencies

# The least number of a source's events in a time constant for which the states are laid out. For a
# rarer source, the usual range need not reach to where one of its events leads.
PROBE_EVENTS: Fitted[float] = 0.1


def susceptibility(
    control: ErrorControl, neuron: int, frequencies: ArrayLike, source: int | None
) -> Susceptibility:
    """Return the response to the drive, or to the rate of the source at that position."""
    control, listed = with_frequencies(control, frequencies)
    name, needs = f"the susceptibility of neuron {neuron}", Needs((neuron,))
    control.at(needs).require_response(neuron, name)
    if control.adaptive.at(needs).orbits(neuron):
        raise ValueError(
            f"Cannot give {name}: it fires like a clock, and locks to any rhythm however faint. "
            "Give it noisy input."
        )

    def measure(at: Approximation) -> Measured[np.ndarray]:
        if source is None:
            mode, change = at.by_drive(neuron)
        else:
            mode, change = _by_events(at, neuron, control.population._event_sources[source])
        waves = Waves(2 * np.pi * listed / at.per_second)
        functional = mode.spike - mode.rate * mode.marginal.mass
        (found,) = waves.read(mode.marginal, functional, change[None])
        values, least = found[0] + found[1:], tuning.SILENT * at.per_second / control.tol
        return Measured(values, max(np.abs(values).max(), least))

    found = control.converge(Statistic(name, needs, measure))
    return Susceptibility(
        values=found.values, **error_of(found), neurons=(neuron,), frequencies=listed, source=source
    )


def _by_events(
    at: Approximation, neuron: int, source: EventSource
) -> tuple[Mode | Embedded, np.ndarray]:
    """Return a neuron's mode, and by how much a Hz of `source` moves its coordinates, per second.

    A Hz more means that in each second, one time step has one event more.
    """
    (mode,) = at.solved([neuron]).system.modes
    own, level = at.engine.wiring.neurons[neuron], at.resolution.level
    weights = dict(zip(source.targets, source._weights, strict=True))
    event = Stream(ONCE, (weights.get(neuron, 0.0),), source._amplitude, source.reversal)
    events = by_sign((event,)) if len({*synaptic_times(own.model)}) > 1 else (event,)
    if not event.weights[0]:
        return mode, np.zeros(mode.size)
    least = PROBE_EVENTS / mode.chain.time_constant
    if source.rate * source._p_copy / at.per_second < least and not mode.chain.is_exact:
        probes = tuple(x._replace(events=least) for x in events)
        chain = at.engine.chain(own._replace(streams=own.streams + probes), level)
        member = Member(own, level, own.streams, (), chain.atoms, 0)
        mode = full_model(member, _settled_anew(chain.under(own.streams)), 0.0).mode
    masses = mode.chain.stationary
    moved = [mode.chain.under((*own.streams, x)).mean @ masses - masses for x in events]
    return mode, mode.represent(source._p_copy * np.sum(moved, axis=0))


def _settled_anew(chain: NeuronChain) -> NeuronChain:
    """Drop a stationary state that `chain` has taken over from the one that it was made of."""
    vars(chain).pop("stationary", None)
    return chain
