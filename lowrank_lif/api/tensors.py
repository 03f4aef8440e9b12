"""A state's joint distributions and operators."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from .._progress import methods_show_progress
from .._resources import one_blas_thread
from ..model.checks import neuron_numbers
from ..model.population import require_steps
from ..results.classes import SpikeCounts
from ..statistics import joint, voltages
from ..statistics.count_cumulants import with_window
from ..statistics.count_distribution import spike_counts
from ..tensor.arguments import format_name
from ..tensor.formats.lowrank import with_undershoot
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tensor.operators.kronecker import KroneckerOperator
from .state_base import StateBase


@methods_show_progress
class JointTensors(StateBase):
    """The low-rank objects themselves, and the statistic that needs all neurons at once."""

    def joint(
        self, *neurons: int, format: Literal["tucker", "train"] | None = None
    ) -> Tucker | TensorTrain:
        """Return the stationary distribution of `neurons` (by default all), one mode a neuron.

        The entries are the probabilities of the states of `voltages`, and sum to 1. On polynomial
        cells some are negative, beside atoms of the voltage. ``error`` is the Frobenius distance
        from the fixed point of `operator`, and is held to `tol` times the tensor's norm. So are the
        mixed central moments of two and of three voltages, on the scale that `voltage_moment`
        takes; in a train, those of the first three modes.

        Parameters
        ----------
        *neurons : int
        format : {"tucker", "train"}, optional
            By default a `Tucker` while the plan of a dense step is cheap, which is up to three
            or four neurons that share input, and otherwise a `TensorTrain`.
        """
        require_steps(self.population, "A distribution over states", "Ask for density()")
        named, format = self._all(neurons), format_name(format)
        voltages.require_distinct(self._control.engine, named, "the joint distribution")
        joint.require_few(engine := self._control.engine, named)
        with one_blas_thread():
            meshes = {n: self._mesh(n) for part in engine.groups(named, dense=False) for n in part}
            found = joint.joint(self._control, named, meshes, format)
            own = (
                found.marginal(k).to_dense()
                if engine.wiring.is_reached(n)
                else self._chain(n).stationary
                for k, n in enumerate(named)
            )
            return with_undershoot(found, -min(masses.min() for masses in own))

    def spike_counts(self, window: float, neurons: Iterable[int] | None = None) -> SpikeCounts:
        """Return the distribution of the number of spikes that the population fires in a window.

        Parameters
        ----------
        window : float
            In ms, a whole number of steps. For up to three neurons that share input it may be
            seconds long; for many, the work limits it to some ms.
        neurons : iterable of int, optional
            Whose spikes to count. By default, everyone's.

        Returns
        -------
        SpikeCounts
            ``values[k]`` is the probability of k spikes, and ``cumulants()`` gives the count's
            cumulants. Each probability above 1e-6 is held to `tol` on its own scale, and smaller
            ones to ``tol * 1e-6``. The values run at least up to one spike a neuron, and end
            where the rest is negligible.
        """
        control, window = with_window(self._control, window)
        if neurons is None:
            named = self._all(())
        elif not isinstance(neurons, Iterable):
            raise TypeError(f"neurons must be a list of neuron numbers, not {neurons!r}.")
        elif not (listed := list(neurons)):
            raise ValueError(f"neurons={neurons!r} is empty: name some, or give None for all.")
        else:
            named = neuron_numbers(listed, len(self.population), distinct=True)
        joint.require_few(self._control.engine, named)
        return spike_counts(control, named, window)

    def operator(self, *neurons: int) -> KroneckerOperator:
        """Return the one-step operator of `neurons` (by default all); `joint` is its fixed point.

        It is a `SumOfKronecker` with one term for each outcome of the shared input. Where those
        are too many it is compressed, as the solver's is, and for overlapping groups of sources it
        may then be a network with the same methods.

        With synapses, `neurons` must include all that reach them. A neuron whose states do not tell
        which of its spikes are in flight adds a further mode for those, after all neurons' own.
        `joint` is then the fixed point's marginal.
        """
        require_steps(self.population, "The operator of a step")
        named = neuron_numbers(neurons, len(self.population), distinct=True)
        self._control.engine.wiring.connections.require_closed(named, "step")
        with one_blas_thread():
            return self._control.engine.operator(named, [self._mesh(n) for n in named])

    def voltages(self, i: int) -> np.ndarray:
        """Return the voltage (mV) of each of neuron `i`'s states in `joint` and `operator`.

        First come the mesh's, ascending. Then come those at the reset, from the step of the spike
        to the end of the refractory period. With further variables, that list repeats for each
        combination of their states.
        """
        require_steps(self.population, "A list of states")
        return self._chain(*self._with_voltages(self._named(i=i))).voltages
