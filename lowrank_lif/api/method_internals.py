"""A state's chains and reduced systems, for those who study the method."""

from .._progress import methods_show_progress
from ..model.extensions.composite import Composite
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
            three, and that of a `MarkovNeuron` lacks ``voltages`` too. For extensions it has
            ``dt``, ``spiking``, ``above(v)``, ``step_for(jump)`` and ``moved(map)``.

        Notes
        -----
        With a `basis` or a `rank`, this is the chain on whose states the basis is written, and that
        a basis function gets. For a neuron that synapses reach, it is that of a surrogate, which
        gets each synapse's events at random, at about their rate. Its states are the neuron's, but
        its ``step`` and ``stationary`` are only near the true ones. For a `Composite`, they are
        those of its first population. The neuron's own distribution is always ``joint(i)``.
        """
        require_steps(self.population, "A chain of its own")
        return self._chain(i)

    def reduced(self, *neurons: int) -> Reduction:
        """Return the reduced system of `neurons` (by default all), with its diagnostics.

        It is the system that spike statistics use, and is not itself held to `tol`. Without a
        `basis` or `rank`, a system is reduced only where that is the quicker, as a pair is not.
        Its bases are then diagonal. With synapses, `neurons` must include all that reach them.

        Returns
        -------
        Reduction
            With the coupling tensor ``coupling``, the reduced ``operator``, the ``trial`` and
            ``test`` bases, ``basis_values``, ``eigenvalue``, ``negative_mass``, ``residual``, and
            the paper's error sums ``lost_mass`` and ``remainder``.
        """
        named, engine = self._all(neurons), self._control.engine
        require_steps(self.population, "A reduced system")
        if isinstance(self.population, Composite):
            raise ValueError("A Composite has no reduced system to show: ask for operator().")
        engine.wiring.connections.require_closed(named, "reduced system")
        voltages.require_distinct(engine, named, "the reduced system")
        joint.require_few(engine, named)
        engine.groups(named)  # which refuses at once a circuit that is too large
        return Reduction(engine, named, self._control.usual)
