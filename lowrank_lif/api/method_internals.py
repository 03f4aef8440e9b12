"""A state's chains and reduced systems, for those who study the method."""

from .._progress import methods_show_progress
from ..model.population import require_steps
from ..neuron.chain_view import Chain
from ..statistics import joint, voltages
from .reduction import Reduction
from .state_base import StateBase


@methods_show_progress
class MethodInternals(StateBase):
    """The operators and bases behind the statistics."""

    def chain(self, i: int) -> Chain:
        """Return neuron `i`'s own Markov chain, not reduced, on the states of `joint`.

        Returns
        -------
        Chain
            With ``voltages`` (mV), ``stationary``, and the sparse operators ``decay``, ``jump``,
            ``threshold`` and their product ``step``. With further variables it lacks those
            three, and that of a `MarkovNeuron` lacks ``voltages`` too.
        """
        self._require_alone("A chain of its own", *self._named(i=i))
        return self._chain(i)

    def reduced(self, *neurons: int) -> Reduction:
        """Return the reduced system of `neurons` (by default all), with its diagnostics.

        It is the system that spike statistics use, and is not itself held to `tol`. Without a
        `basis` or `rank`, a system is reduced only where that is the quicker, as a pair is not.
        Its bases are then diagonal.

        Returns
        -------
        Reduction
            With the coupling tensor ``coupling``, the reduced ``operator``, the ``trial`` and
            ``test`` bases, ``basis_values``, ``eigenvalue``, ``negative_mass``, ``residual``, and
            the paper's error sums ``lost_mass`` and ``remainder``.
        """
        named, engine = self._all(neurons), self._control.engine
        self._require_alone("A reduced system", *named)
        voltages.require_distinct(engine, named, "the reduced system")
        joint.require_few(engine, named)
        return Reduction(engine, named, self._control.usual)

    def _require_alone(self, what: str, *neurons: int) -> None:
        require_steps(self.population, what)
        for neuron in filter(self._control.engine.wiring.is_reached, neurons):
            raise ValueError(
                f"{what} is given only for a neuron that no synapse reaches, and one reaches "
                f"neuron {neuron}. Use joint(), operator() and voltages()."
            )
