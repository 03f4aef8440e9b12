"""Synapses between the neurons of a population."""

from collections.abc import Sequence
from dataclasses import dataclass

from .checks import VOLTAGE_BOUNDS, integer, is_stated, number, store, voltage, whole_steps
from .neurons import NeuronModel, require_voltage
from .slips.asking import confirmed_weight


@dataclass(frozen=True)
class Synapse:
    """A connection by which each spike of one neuron is an event for another, as in NEST.

    A spike of `pre` in step n reaches `post` in step ``n + delay / dt``, and acts there as an event
    of a source does: at once or through ``tau_syn``. A voltage held at its reset ignores it.

    Parameters
    ----------
    pre, post : int
        Positions in the population's list of neurons. They may be the same.
    weight : float
        The jump of the voltage, mV, negative for inhibition.
    delay : float, default 1
        In ms: a whole number of steps, and at least one. So `solve` needs a ``dt`` above 0.
    reversal : float, optional
        Makes the events conductance jumps: a weight b, from 0 to below 1, then moves V to
        ``V + b * (reversal - V)``. In mV.
    """

    pre: int
    post: int
    weight: float
    delay: float = 1.0
    reversal: float | None = None

    def __post_init__(self) -> None:
        store(self, pre=integer("pre", self.pre), post=integer("post", self.post))
        store(self, delay=number("delay", self.delay, "ms", above=0))
        if self.reversal is None:
            weight = number("weight", self.weight, "mV", **VOLTAGE_BOUNDS)
            store(self, weight=confirmed_weight(weight, is_stated(self.weight)))
            return
        store(self, reversal=voltage("reversal", self.reversal))
        if not 0 <= (fraction := number("weight", self.weight, "")) < 1:
            raise ValueError(
                f"weight={fraction!r} must be at least 0 and below 1: with a reversal potential it "
                "is the fraction of the way there. For inhibition, give a low reversal."
            )
        store(self, weight=fraction)

    def _steps(self, dt: float) -> int:
        """The delay in steps."""
        return round(self.delay / dt)


def require_fit(synapses: Sequence[Synapse], neurons: Sequence[NeuronModel], dt: float) -> None:
    """Refuse a synapse that these `neurons`, or this time step, cannot have."""
    for position, synapse in enumerate(synapses):
        name = f"synapses[{position}]"
        for end, neuron in (("pre", synapse.pre), ("post", synapse.post)):
            if neuron >= len(neurons):
                raise ValueError(
                    f"{name} has {end}={neuron}, but neuron {neuron} does not exist: "
                    f"choose from 0 to {len(neurons) - 1}."
                )
        if dt:
            whole_steps(f"{name}: delay", synapse.delay, dt)
        if synapse.reversal is not None:
            use = f"{name} cannot pull it to a reversal. Give it a weight in mV"
            require_voltage(neurons, [synapse.post], use)
