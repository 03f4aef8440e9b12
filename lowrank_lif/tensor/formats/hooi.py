"""Better factors for a Tucker tensor of fixed rank, by TensorLy.

One sweep of SVDs chooses each factor without knowing the later ones. The higher-order orthogonal
iteration (HOOI) chooses each again, given all others.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ..linalg import frobenius, mode_products
from .truncation import Swept

_ITERATIONS = 5  # nearly all of the gain comes in the first few
_LEAST_GAIN = 1e-4  # of the error, for which another iteration is worth its time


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
