"""The inverse of ``I − M_1 ⊗ … ⊗ M_N``, on tensors without mass."""

from collections.abc import Callable, Sequence
from math import exp

import numpy as np

from ..linalg import outer
from ..operators.operator import Precision
from .marginal_chain import MarginalChain


def factor_count(marginals: Sequence[MarginalChain], skipped: int = 0) -> int:
    """Return the number of the preconditioner's factors, without the last `skipped` ones.

    None is skipped if a chain is periodic, and three are kept in any case.
    """
    needed = max(chain.mixing for chain in marginals)
    return max(needed - skipped * all(chain.mixes for chain in marginals), min(needed, 3))


def preconditioner(
    marginals: Sequence[MarginalChain], dtype: Precision, skipped: int = 0
) -> Callable[[np.ndarray], np.ndarray]:
    """Sum the powers of the independent chain, as a product of ``I + M^(2^k)``.

    Unlike an eigenbasis, this is indifferent to delay lines and other non-normal parts. The last
    factors, which may be `skipped`, act on the few slowest modes alone.
    """
    count = factor_count(marginals, skipped)
    powers = [[chain.transposed_power(k, dtype) for chain in marginals] for k in range(count)]
    if not all(chain.mixes for chain in marginals):
        # Without damping, an eigenvalue on the unit circle would make the product singular.
        for k, factors in enumerate(powers):
            factors[0] = factors[0] * exp(-(2.0 ** (k + 1 - count)))
    mass = outer([chain.mass for chain in marginals]).astype(dtype)
    independent = outer([chain.stationary for chain in marginals]).astype(dtype)

    def precondition(x: np.ndarray) -> np.ndarray:
        x = x.copy()
        for factors in powers:
            image = x
            for factor in factors:
                image = np.dot(image.reshape(len(factor), -1).T, factor)
            x += image.reshape(x.shape)
        x -= np.vdot(mass, x) * independent
        return x

    return precondition
