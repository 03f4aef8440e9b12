"""What all of a state's methods need: its error control, and checked neuron numbers."""

from collections.abc import Sequence

from ..convergence.error_control import ErrorControl
from ..model.checks import index, neuron_numbers
from ..model.extensions.composite import Composite
from ..model.neurons import require_voltage
from ..model.population import Population
from ..neuron.chain_view import Chain
from ..neuron.level import Level
from ..statistics import moments


class StateBase:
    """A population with the error control that solves it."""

    _control: ErrorControl

    @property
    def population(self) -> Population | Composite:
        """The population or the `Composite` that this is the state of."""
        return self._control.description

    @property
    def tol(self) -> float:
        """The relative tolerance of every result."""
        return self._control.tol

    def _mesh(self, neuron: int) -> Level:
        """Return the level on which the neuron's rate is right."""
        return self._control.level_of(moments.rate_statistic(neuron, self.tol))

    def _chain(self, i: object) -> Chain:
        """Return neuron `i`'s chain, on the mesh on which its rate is right."""
        (i,), engine = self._named(i=i), self._control.engine
        return engine.chain(i, self._mesh(i)).view()

    def _named(self, **neurons: object) -> tuple[int, ...]:
        return tuple(index(name, value, len(self.population)) for name, value in neurons.items())

    def _pair(self, i: object, j: object) -> tuple[int, int]:
        first, second = self._named(i=i, j=j)
        return first, second

    def _all(self, neurons: Sequence[object]) -> tuple[int, ...]:
        return neuron_numbers(neurons, len(self.population))

    def _with_voltages(self, neurons: tuple[int, ...]) -> tuple[int, ...]:
        require_voltage(
            self._control.population.neurons, neurons, "ask for its spikes, or for joint()"
        )
        return neurons
