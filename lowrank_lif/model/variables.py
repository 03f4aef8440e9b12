"""Which variables a neuron has beside its voltage, for filtered synapses and adaptation."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from .amplitudes import Amplitude
from .neurons import NeuronModel, VoltageModel
from .population_base import PopulationBase

#: The weight of an event, the distribution of its amplitude, and its reversal potential (mV).
EventKind = tuple[float, Amplitude | None, float | None]

MAX_VARIABLES = 2
# A drawn amplitude whose other sign is rarer than this counts as having one sign.
_ONE_SIGNED = 1e-6


class Variable(NamedTuple):
    """One further variable, which decays with `tau` (ms).

    A "synapse" acts on the voltage: as a current, or as a conductance with a `reversal` (mV).
    With alpha synapses, events go to its "rise", which feeds it.
    """

    kind: Literal["adaptation", "synapse", "rise"]
    tau: float
    reversal: float | None = None

    @property
    def role(self) -> "Variable":
        """What it is through stages, in which an adaptation may change its time constant."""
        return self._replace(tau=0.0) if self.kind == "adaptation" else self

    def __str__(self) -> str:
        if self.kind == "adaptation":
            return "the adaptation"
        acts = "current" if self.reversal is None else f"conductance to {self.reversal:g} mV"
        return f"the {'rise of the ' * (self.kind == 'rise')}{acts} with tau_syn={self.tau:g} ms"


def synaptic_times(neuron: NeuronModel) -> tuple[float, float]:
    """Return the excitatory and the inhibitory time constant (ms); 0 for any other neuron."""
    times = getattr(neuron, "tau_syn", 0.0)
    return times if isinstance(times, tuple) else (times, times)


def excites(neuron: VoltageModel, weight: float, reversal: float | None) -> bool:
    """Tell whether an event takes the excitatory time constant, and not the inhibitory one."""
    return weight > 0 if reversal is None else reversal > neuron._as_stated()._spike_onset


def receiver(neuron: NeuronModel, weight: float, reversal: float | None) -> Variable | None:
    """Return the variable that an event goes to; None if it acts at once."""
    if not isinstance(neuron, VoltageModel) or not any(times := synaptic_times(neuron)):
        return None
    if not (tau := times[not excites(neuron, weight, reversal)]):
        return None
    return Variable("rise" if neuron.psc == "alpha" else "synapse", float(tau), reversal)


def signs(amplitude: Amplitude | None) -> list[float]:
    """Return the signs, +1 or −1, that an amplitude has. Without one, it is +1."""
    if amplitude is None:
        return [1.0]
    values, masses = amplitude._table(256)
    shares = {sign: masses[sign * values > 0].sum() for sign in (1.0, -1.0)}
    return [sign for sign, share in shares.items() if share > _ONE_SIGNED * sum(shares.values())]


def further_variables(
    neuron: NeuronModel, events: Iterable[EventKind], name: str = "A neuron"
) -> tuple[Variable, ...]:
    """Return the variables that a neuron needs for `events`.

    A rise comes right after its synapse.
    """
    if not isinstance(neuron, VoltageModel):
        return ()
    found: set[Variable | None] = set()
    if any(synaptic_times(neuron)):
        for weight, amplitude, reversal in events:
            found |= {receiver(neuron, weight * sign, reversal) for sign in signs(amplitude)}
    filters = {variable for variable in found if variable}
    filters |= {variable._replace(kind="synapse") for variable in filters}
    listed = sorted(filters, key=lambda x: (x.tau, str(x.reversal), x.kind == "rise"))
    if (adaptation := neuron.adaptation) and adaptation._is_active:
        listed.insert(0, Variable("adaptation", float(adaptation.tau)))
    if len(listed) > MAX_VARIABLES:
        raise ValueError(
            f"{name} would have {len(listed)} variables beside its voltage, and the limit is "
            f"{MAX_VARIABLES}: {'; '.join(map(str, listed))}. Leave out the adaptation, give the "
            'currents one tau_syn, set a tau_syn to 0, or take psc="exp": "alpha" needs two each.'
            + _why_excitatory(neuron, listed)
        )
    return tuple(listed)


def _why_excitatory(neuron: VoltageModel, variables: Iterable[Variable]) -> str:
    """Explain a conductance that excites although its reversal is not above `v_th`, if one does."""
    for reversal in (x.reversal for x in variables if x.reversal is not None):
        if neuron._spike_onset < reversal <= neuron.v_th:
            return (
                f" The conductance to {reversal:g} mV takes the excitatory tau_syn, since it pulls "
                f"above {neuron._spike_onset:g} mV, where a spike sets in."
            )
    return ""


def variables_of(population: PopulationBase) -> dict[int, tuple[Variable, ...]]:
    """Return the further variables of those neurons that have any."""
    events: dict[int, dict[EventKind, None]] = {
        k: {}
        for k, cell in enumerate(population.neurons)
        if getattr(cell, "adaptation", None) or any(synaptic_times(cell))
    }
    for source in population._event_sources.values() if events else ():
        for target, weight in zip(source.targets, source._weights, strict=True):
            if target in events and weight and source.rate * source._p_copy:
                events[target][np.sign(weight), source._amplitude, source.reversal] = None
    for noise in population._white_noise.values() if events else ():
        for target, sigma, _ in noise._each:
            if target in events and sigma:
                events[target] |= dict.fromkeys([(1.0, None, None), (-1.0, None, None)])
    for target, mu in enumerate(population._white_means if events else ()):
        if target in events and mu:
            events[target][np.sign(mu), None, None] = None
    for synapse in population._active_synapses:
        if synapse.post in events:
            events[synapse.post][np.sign(synapse.weight), None, synapse.reversal] = None
    found = {
        k: further_variables(population.neurons[k], own, f"Neuron {k}") for k, own in events.items()
    }
    return {k: own for k, own in found.items() if own}


def require_steps_to_adapt(population: PopulationBase) -> None:
    """Refuse an adaptation that is over within one step."""
    for k, cell in enumerate(population.neurons):
        if (adaptation := getattr(cell, "adaptation", None)) and adaptation.tau < population.dt:
            raise ValueError(
                f"Neuron {k} has an adaptation with tau={adaptation.tau:g} ms, less than a step of "
                f"dt={population.dt:g} ms: take a smaller dt, or a longer tau."
            )


def variable_named(
    neuron: VoltageModel, own: tuple[Variable, ...], name: object, who: str = "It"
) -> Variable:
    """Return the one of a neuron's `own` further variables that users call `name`."""
    synapses = [variable for variable in own if variable.kind == "synapse"]
    choices = {
        "adaptation": [variable for variable in own if variable.kind == "adaptation"],
        "synaptic": synapses,
    }
    for side, sign in (("excitatory", 1.0), ("inhibitory", -1.0)):
        choices[side] = [x for x in synapses if _serves_only(neuron, x, sign)]
    known = {key: found[0] for key, found in choices.items() if len(found) == 1}
    if not isinstance(name, str) or name not in known:
        names = ", ".join(map(repr, ["voltage", *known]))
        raise ValueError(f"{who} has no variable={name!r}: choose from {names}.")
    return known[name]


class Shown(NamedTuple):
    """The variable that a density is of, by the `name` that users give it, and its `unit`."""

    name: str = "voltage"
    unit: str = "mV"


def shown(populations: Sequence[PopulationBase], neurons: Iterable[int], name: object) -> Shown:
    """Check that each of `neurons` has the variable `name`, in one of the `populations`."""
    if isinstance(name, str) and name == "voltage":
        return Shown()
    found, units = list(map(variables_of, dict.fromkeys(populations))), set()
    for k in neurons:
        own = tuple({x.role: x for each in found for x in each.get(k, ())}.values())
        variable = variable_named(populations[0].neurons[k], own, name, f"Neuron {k}")
        units.add("mV" if variable.reversal is None else "1/ms")
    if len(units) > 1:
        raise ValueError(
            f"variable={name!r} is a current in one neuron and a conductance in the other: "
            "ask for each alone."
        )
    return Shown(str(name), units.pop())


def _serves_only(neuron: VoltageModel, variable: Variable, sign: float) -> bool:
    if variable.reversal is not None:
        return excites(neuron, sign, variable.reversal) == (sign > 0)
    own, other = synaptic_times(neuron)[:: int(sign)]
    return own == variable.tau != other


def require_one_variable(population: PopulationBase) -> None:
    """Refuse a mesh of the user's for a neuron that has further variables."""
    for k, found in variables_of(population).items():
        raise ValueError(
            f"Neuron {k} has {found[0]} beside its voltage, and a mesh serves a voltage alone. "
            "Leave it out, and choose tol or rank."
        )
