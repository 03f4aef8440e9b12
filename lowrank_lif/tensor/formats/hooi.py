"""Better factors for a Tucker tensor of fixed rank, by TensorLy.

One sweep of SVDs chooses each factor without knowing the later ones. The higher-order orthogonal
iteration (HOOI) chooses each again, given all others.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ...tuning import Fitted, Limit
from ..linalg import frobenius, mode_products
from .truncation import Swept

# The most iterations, each of which costs about as much as the first truncation.
_ITERATIONS: Limit[int] = 5
# The relative fall of the error below which no further iteration is made. With 0, smooth tensors
# took half as long again for the same error. With 0.1, a random one kept 0.04 % more error.
_LEAST_GAIN: Fitted[float] = 1e-4


def refitted(
    full: np.ndarray, factors: Sequence[np.ndarray], masses: Sequence[np.ndarray], error: float
) -> Swept:
    """Return `full` projected on better orthonormal `factors`, with which it had this `error`."""
    import tensorly
    from tensorly.decomposition import partial_tucker

    norm, ranks = frobenius(full), [factor.shape[1] for factor in factors]
    # TensorLy needs its NumPy backend here. Its backend_context ends by making this thread's
    # backend the global one, so the choice is made in a thread that ends with the call.
    use_numpy = partial(tensorly.set_backend, "numpy", local_threadsafe=True)
    with ThreadPoolExecutor(1, initializer=use_numpy) as thread:
        (_, found), _ = thread.submit(
            partial_tucker,
            full / norm,
            ranks,
            n_iter_max=_ITERATIONS,
            init=(np.zeros(ranks), list(factors)),
            tol=_LEAST_GAIN * error / norm,
            random_state=0,
        ).result()
    core = mode_products(full, [factor.T for factor in found])
    return Swept(found, core, [mass @ factor for mass, factor in zip(masses, found, strict=True)])
