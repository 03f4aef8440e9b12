"""A state's joint distributions and operators."""

import numpy as np

from .._resources import one_blas_thread
from ..chain.explicit import explicit_operator
from ..statistics import joint, voltages
from ..tensor.operator import KroneckerOperator
from ..tensor.tucker import Tucker
from .base import StateBase


class JointTensors(StateBase):
    """The low-rank objects themselves."""

    def joint(self, *neurons: int) -> Tucker:
        """Return the stationary distribution of `neurons` (by default all), one mode a neuron.

        The entries are the probabilities of the states of `voltages`, and sum to 1. On polynomial
        cells a few may be slightly negative. ``error`` is the Frobenius distance from the fixed
        point of `operator`, and is held to `tol` times the tensor's norm.
        """
        named = self._all(neurons)
        voltages.require_distinct(self._ladder.engine, named, "the joint distribution")
        return joint.joint(self._ladder, named, {n: self._mesh(n) for n in named})

    def operator(self, *neurons: int) -> KroneckerOperator:
        """Return the one-step operator of `neurons` (by default all); `joint` is its fixed point.

        It is a `SumOfKronecker` with one term for each outcome of the shared input. Where those
        are too many it is compressed, and for overlapping groups of sources it is a network with
        the same methods.
        """
        named = self._all(neurons)
        if len(set(named)) < len(named):
            raise ValueError(f"neurons={named} names a neuron twice: name it once.")
        with one_blas_thread():
            return explicit_operator(self._ladder.engine, named, [self._mesh(n) for n in named])

    def voltages(self, i: int) -> np.ndarray:
        """Return the voltage (mV) of each of neuron `i`'s states in `joint` and `operator`.

        First come the mesh's, ascending. Then come those at the reset, from the step of the spike
        to the end of the refractory period.
        """
        (i,), engine = self._named(i=i), self._ladder.engine
        chain = engine.chain(engine.wiring.neurons[i], self._mesh(i))
        held = np.full(chain.size - chain.fired, self.population.neurons[i].v_reset)
        return np.append(chain.cells.voltages, held)
