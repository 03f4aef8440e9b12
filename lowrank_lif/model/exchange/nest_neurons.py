"""A neuron of the running NEST kernel, together with the input that it is found to have."""

from collections.abc import Sequence
from dataclasses import replace
from math import fsum
from typing import NamedTuple

from ..checks import Stated
from ..neurons import LIF, VoltageModel
from ..slips.asking import confirmed_weight
from ..variables import excites, further_variables, synaptic_times
from .nest_kernel import NestKernel
from .nest_weights import weight_from_nest


class Event(NamedTuple):
    """What a spike does to one neuron, in our units."""

    weight: float
    reversal: float | None


class ReadNeuron:
    """Converts the input of the neuron `node`, and takes note of it for the `neuron` in the end.

    Each step raises a ValueError for what has no counterpart.
    """

    def __init__(self, kernel: NestKernel, node: int) -> None:
        self._model, self._status, self._dt = kernel.model[node], kernel.status[node], kernel.dt
        self._cell = LIF.from_nest(kernel.node(node))
        self._current = 0.0  # pA
        self._events: dict[bool, Event] = {}  # one for each of NEST's synapses that is in use

    def add_current(self, current: float) -> None:
        """Add a constant `current` in pA."""
        self._current += current

    def event(self, weights: Sequence[float]) -> Event:
        """The one event that acts as spikes with NEST's `weights` do, which arrive together."""
        excitatory, inhibitory = synaptic_times(self._cell)
        has_two_synapses = excitatory != inhibitory or "_cond_" in self._model
        if has_two_synapses and min(weights) < 0 < max(weights):
            raise ValueError("one spike reaches both the excitatory and the inhibitory synapse")
        total = fsum(weights)
        weight, reversal = weight_from_nest(self._model, self._status, total)
        if reversal is not None and weight >= 1:
            raise ValueError("a conductance so large that it takes the voltage all the way")
        event = Event(confirmed_weight(weight, has_unit=True), reversal)
        if weight:
            self._events[total > 0] = event
        return event

    def neuron(self) -> VoltageModel:
        """The neuron, once all its input has been seen."""
        cell = self._cell
        drive = cell.drive + self._current * cell.tau_m / self._status["C_m"]
        cell = replace(cell, v_th=Stated(cell.v_th), drive=Stated(drive), tau_syn=self._tau_syn())
        if cell.adaptation and cell.adaptation.tau < self._dt:
            raise ValueError("tau_w is shorter than a step")
        try:
            further_variables(cell, [(x.weight, None, x.reversal) for x in self._events.values()])
        except ValueError:
            raise ValueError(
                f"a neuron ({self._model}) with more than two variables beside its voltage. "
                "Adaptation takes one, and so does each conductance, and the currents of each "
                "tau_syn; alpha synapses take two each"
            ) from None
        return cell

    def _tau_syn(self) -> float | tuple[float, float]:
        """NEST chooses a conductance's time by the weight's sign, and we by the reversal."""
        nests, ours = synaptic_times(self._cell), dict[bool, float]()
        for is_positive, (weight, reversal) in self._events.items():
            if reversal is not None:
                tau = nests[not is_positive]
                if ours.setdefault(excites(self._cell, weight, reversal), tau) != tau:
                    raise ValueError(
                        "conductances of unequal tau_syn, with E_ex and E_in on the same side of "
                        "V_th"
                    )
        times = ours.get(True, nests[0]), ours.get(False, nests[1])
        return times[0] if times[0] == times[1] else times
