"""The choices of method for a joint system, each made from its cost.

They are whether to reduce it, and how to write its operator. The kernel that applies an operator is
chosen likewise, by the operator's own plan, and `tensor_trains` tells whether to solve for a train.
"""

from collections.abc import Sequence
from math import prod

from .. import tuning
from .._resources import TooLargeError, check_memory
from ..reduction.full_model import FullModel, LargeModel
from ..reduction.modes import Mode
from ..tensor.operators.kronecker import KroneckerOperator, SumOfKronecker
from ..tensor.operators.quadrature import FINEST_TOL
from .assembly import Coupling


def reduction_pays(models: Sequence[FullModel]) -> bool:
    """Tell whether finding the bases costs less than solving on all states.

    A dense basis costs a few solves of its neuron with a twin, so it pays only in a larger system.
    """
    sizes = [model.chain.size for model in models]
    is_large = any(isinstance(model, LargeModel) for model in models)
    return is_large or prod(sizes) > max(max(sizes) ** 2, tuning.DENSE_STATES)


def cheapest_operator(
    coupling: Coupling, modes: Sequence[Mode], tol: float, listed: bool = False
) -> tuple[KroneckerOperator, KroneckerOperator | None]:
    """Return the transition operator, within `tol` of its coupling, and perhaps a rough one.

    If its terms are to be `listed` anyway, a network serves only where outcomes are too many.
    """
    if len(modes) == 1 or not coupling.probabilities:
        return SumOfKronecker([1.0], [[mode.marginal.matrix for mode in modes]]), None
    if len(modes) == 2:  # by the Eckart–Young theorem, no other form has fewer terms
        return coupling.diagonalised(modes, tol)
    # One group needs few terms, and several need about the square of a mode's. A network keeps the
    # groups apart, but grows exponentially with the modes, and pays only on a dense tensor.
    if len(coupling.probabilities) > 1 and len(modes) <= tuning.MAX_CORE_MODES:
        network, sizes = coupling.network(modes), [mode.size for mode in modes]
        listed_flops = 2 * term_cost(sizes) * max(1 + len(mode.variances) for mode in modes) ** 2
        pays = prod(sizes) <= tuning.MAX_CORE and network.plan().flops < listed_flops
        if (pays and not listed) or coupling.outcomes > tuning.FEW_OUTCOMES:
            return network, None
    return coupling.quadrature(modes, tol), None


def operator_on_states(
    coupling: Coupling, models: Sequence[FullModel], on_users_mesh: bool
) -> KroneckerOperator:
    """Return the transition operator as users see it: with a term for each outcome, if few.

    On the user's mesh that form is kept for overlapping groups too, as its terms are non-negative.
    """
    if coupling.outcomes > tuning.FEW_LISTED and any(isinstance(x, LargeModel) for x in models):
        modes = {model: model.mode.on_states() for model in set(models)}
        return coupling.quadrature([modes[model] for model in models], FINEST_TOL)
    overlaps = len(coupling.probabilities) > 1 and len(models) > 2
    if coupling.outcomes > tuning.MAX_LISTED or (overlaps and not on_users_mesh):
        modes = {model: model.mode.on_states() for model in set(models)}
        return cheapest_operator(coupling, [modes[model] for model in models], FINEST_TOL)[0]
    entries = sum(min(model.chain.size, tuning.SMALL_MESH) ** 2 for model in set(models))
    job = f"An operator of {coupling.outcomes} terms on {len(models)} neurons"
    check_memory(8.0 * coupling.outcomes * entries, job, "Name fewer neurons.")
    return coupling.listed(models)


def require_dense_room(shape: Sequence[int]) -> None:
    """Refuse a dense core that is too large."""
    if (entries := prod(map(float, shape))) > tuning.MAX_CORE or len(shape) > tuning.MAX_COUPLED:
        raise TooLargeError(
            f"The joint distribution of these {len(shape)} neurons would have {entries:.3g} "
            f"entries, and the limit is {tuning.MAX_CORE:.3g}, on {tuning.MAX_COUPLED} axes. Ask "
            "for fewer neurons, or take a looser tol or a lower rank."
        )


def term_cost(sizes: Sequence[int]) -> float:
    """Return the multiplications of one Kronecker product with a dense tensor."""
    return prod(map(float, sizes)) * sum(sizes)
