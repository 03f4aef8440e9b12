"""The joint step that `build` returns: how it is asked for and checked, and what it ties together.

    M = Σ_t w_t · F_t1 ⊗ … ⊗ F_tN ⊗ (the user's modes)

If the columns of each F_tk have equal sums, summing over neuron k leaves an operator of the same
form for the rest. That neuron then acts on nothing else, and a statistic of others leaves it out.
"""

import reprlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from .. import tuning
from .._memo import Memo
from ..circuit.explicit import operator_on_states
from ..circuit.modes import Arrivals
from ..inputs.connections import Connections, Link
from ..inputs.wiring import Wiring
from ..joint.assembly import Coupling, couple
from ..neuron.level import Level
from ..neuron.protocol import NeuronChain
from ..reduction.full_model import FullModel, full_model
from ..tensor.chains.conservation import require_conserving
from ..tensor.linalg import Matrix, each_once
from ..tensor.operators.kronecker import KroneckerOperator, SumOfKronecker
from ..tensor.operators.quadrature import FINEST_TOL

# Column sums that differ by no more than this count as equal, as they do in the check of the mass.
_SAME_SUM = 1e-9


class PopulationStep:
    """One population's neurons on their `chains`, with errors weighed by their `occupations`."""

    def __init__(
        self,
        wiring: Wiring,
        levels: Sequence[Level],
        chains: Sequence[NeuronChain],
        occupations: Sequence[np.ndarray],
    ) -> None:
        self._links, self.chains = wiring.connections.links, chains
        subsystem = wiring.subsystem(range(len(chains)))
        subsystem = subsystem._replace(neurons=tuple(chain.neuron for chain in chains))
        members, self._coupling = couple(subsystem, levels, chains, min(max(len(chains), 2), 3))
        # What the step leaves out goes with the mesh, so that a finer one shows that too.
        aim = tuning.NEGLIGIBLE_SHARE * min(level.accuracy for level in levels)
        self._tol = max(aim * self._coupling.decorrelation, FINEST_TOL)
        known = Memo()
        #: Each neuron on all its states. Equal neurons have the same object.
        self.models = [
            known((x, chain), partial(full_model, x, chain, self._tol * x.strictness, occupation))
            for x, chain, occupation in zip(members, chains, occupations, strict=True)
        ]

    def operator(self, links: Sequence[Link]) -> SumOfKronecker:
        """Return its step, with modes for the spikes in flight on all populations' `links`."""
        if not links:
            return _terms(self._coupling, self.models, self._tol)
        idle = {x._replace(weight=0.0, reversal=None) for x in links if x not in self._links}
        known = Memo()

        def receiving(model: FullModel, arrivals: Arrivals) -> FullModel:
            own = tuple(stream for stream in arrivals if stream.weights[0])
            return known((model, own), partial(model.receiving, model.member, own))

        def given(arrivals: list[Arrivals]) -> SumOfKronecker:
            return _terms(self._coupling, list(map(receiving, self.models, arrivals)), self._tol)

        return operator_on_states(self.chains, Connections({*self._links, *idle}), given)


def _terms(coupling: Coupling, models: Sequence[FullModel], tol: float) -> SumOfKronecker:
    """Return the mean over the shared input in few terms."""
    if not coupling.probabilities:
        return _sparse(coupling.listed(models))
    modes = {model: model.mode.on_states() for model in set(models)}
    return _sparse(coupling.quadrature([modes[model] for model in models], tol))


def _sparse(operator: SumOfKronecker) -> SumOfKronecker:
    """Return it with sparse factors. Sums and `kron` never copy those, so equal ones stay one."""
    families = {id(family): family for family in operator._factors}
    found = {key: each_once(_sparse_matrix, list(own)) for key, own in families.items()}
    return operator._trusted(operator.weights, [found[id(own)] for own in operator._factors])


def _sparse_matrix(matrix: Matrix) -> scipy.sparse.csr_array:
    return matrix if scipy.sparse.issparse(matrix) else scipy.sparse.csr_array(matrix)


class BuiltStep:
    """What `build` makes of the `steps` of the populations and the neurons' `chains`, checked."""

    def __init__(
        self,
        build: Callable[..., KroneckerOperator],
        steps: Sequence[SumOfKronecker],
        chains: Sequence[NeuronChain],
    ) -> None:
        views = {chain: chain.view() for chain in chains}
        try:
            found = build(list(steps), [views[chain] for chain in chains])
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(f"build(steps, chains) raised {error!r}.") from error
        _require_step(found, steps[0].input_shape)
        self.operator, self._count = _sparse(found._as_sum()), len(chains)
        self._given = [matrix for step in steps for family in step._factors for matrix in family]

    def changes(self, neuron: int) -> bool:
        """Tell whether any of a neuron's factors is not one of those that `build` was given."""
        return not set(map(id, self.operator._factors[neuron])) <= set(map(id, self._given))

    @cached_property
    def _sums(self) -> list[np.ndarray]:
        """For each neuron, the column sums of its factors, in shape (terms, states)."""
        families = self.operator._factors[: self._count]
        return [np.array(each_once(lambda x: x.sum(axis=0), own)) for own in families]

    @cached_property
    def acting(self) -> tuple[int, ...]:
        """The neurons whose state acts on another mode."""
        return tuple(
            k
            for k, sums in enumerate(self._sums)
            if np.any(np.ptp(sums, axis=1) > _SAME_SUM * np.maximum(np.abs(sums).max(axis=1), 1))
        )

    @cached_property
    def kinds(self) -> list[int]:
        """For each neuron, the first that has the same factors, and can take its place."""
        first: dict[tuple[int, ...], int] = {}
        families = self.operator._factors[: self._count]
        return [first.setdefault(tuple(map(id, own)), k) for k, own in enumerate(families)]

    def keeping(self, neurons: Sequence[int]) -> SumOfKronecker:
        """Return the step of `neurons`, in that order, and of all further modes."""
        weights, factors = self.operator.weights, self.operator._factors
        for k in (k for k in range(self._count) if k not in neurons):
            if k in self.acting:
                raise ValueError(
                    f"The neurons {tuple(neurons)} have no step of their own, as neuron {k} acts "
                    "on other modes of the step that build returned."
                )
            weights = weights * self._sums[k].mean(axis=1)
        kept = [*(factors[k] for k in neurons), *factors[self._count :]]
        return self.operator._trusted(weights, kept)


def _require_step(found: object, shape: tuple[int, ...]) -> None:
    if not isinstance(found, KroneckerOperator):
        raise TypeError(
            f"build must return an operator, such as a SumOfKronecker, not {reprlib.repr(found)}."
        )
    if found.input_shape != found.output_shape or found.input_shape[: len(shape)] != shape:
        raise ValueError(
            f"build returned an operator of the wrong shape, from {found.input_shape} to "
            f"{found.output_shape}. Its first modes must be those of the steps, {shape}, and "
            "each further mode must be square."
        )
    require_conserving(found, "The step that build returned")
