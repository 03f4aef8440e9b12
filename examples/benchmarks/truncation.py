"""Truncation of joint voltage distributions beside TensorLy's, at equal rank and on one core.

Prints the relative Frobenius error, the share of the mass that is lost, and the best of a few
times. TensorLy's `tucker` refines its result by HOOI; "HOSVD" is its start alone. A second table
sets truncation with `non_negative=True` beside the SVD's, which keeps the mass but not the sign.
"""

import time
import timeit

import numpy as np
from tensorly.decomposition import tensor_train, tucker
from threadpoolctl import threadpool_limits

import lowrank_lif as ll

RANKS = (4, 8, 16)
METHODS = {
    "ll.Tucker": lambda x, rank: ll.Tucker.from_dense(x, rank=rank),
    "TensorLy tucker": lambda x, rank: tucker(x, [rank] * x.ndim),
    "TensorLy HOSVD": lambda x, rank: tucker(x, [rank] * x.ndim, n_iter_max=0),
    "ll.TensorTrain": lambda x, rank: ll.TensorTrain.from_dense(x, rank=rank),
    "TensorLy tensor_train": lambda x, rank: tensor_train(x, rank),
}


def joint_distribution(count, **options):
    cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0, v_rest=0.0)
    population = ll.Population.from_moments(
        [cell] * count, mu=12.0, sigma=5.0, c=0.6, h=0.1, g=1.0, dt=0.1
    )
    return ll.solve(population, **options).joint().to_dense()


def measure(method, x, rank, repeats):
    results = []
    times = timeit.repeat(lambda: results.append(method(x, rank)), number=1, repeat=repeats)
    result = results[0]
    dense = result.to_dense() if hasattr(result, "to_dense") else result.to_tensor()
    return np.linalg.norm(dense - x) / np.linalg.norm(x), abs(dense.sum() / x.sum() - 1), min(times)


def compare(x, ranks=RANKS, repeats=3):
    print(f"\nshape {x.shape}")
    print(f"{'rank':>4}  {'method':<22}{'error':>10}{'lost mass':>11}{'time (ms)':>11}")
    for rank in ranks:
        for name, method in METHODS.items():
            error, lost, seconds = measure(method, x, rank, repeats)
            print(f"{rank:>4}  {name:<22}{error:>10.2e}{lost:>11.1e}{1e3 * seconds:>11.1f}")


def negative_share(x):
    return abs(np.minimum(x, 0).sum()) / x.sum()


def cost_of_sign(x, ranks=RANKS):
    size = np.linalg.norm(x)
    floor = np.linalg.norm(np.minimum(x, 0)) / size
    print(
        f"\nits own negative entries: {floor:.1e} of the norm, {negative_share(x):.1e} of the mass"
    )
    columns = "SVD error", "negative mass", "non-negative", "ratio", "lost mass", "time (s)"
    print(f"{'rank':>4}  {'format':<12}" + "".join(f"{name:>14}" for name in columns))
    for form in ll.Tucker, ll.TensorTrain:
        exact = form.from_dense(x)
        for rank in ranks:
            plain, start = exact.truncate(rank=rank).to_dense(), time.perf_counter()
            fitted = exact.truncate(rank=rank, non_negative=True)
            seconds, fitted = time.perf_counter() - start, fitted.to_dense()
            assert fitted.min() >= 0
            errors = [np.linalg.norm(cut - x) / size for cut in (plain, fitted)]
            print(
                f"{rank:>4}  {form.__name__:<12}{errors[0]:>14.2e}{negative_share(plain):>14.1e}"
                f"{errors[1]:>14.2e}{errors[1] / errors[0]:>14.2f}"
                f"{abs(fitted.sum() / x.sum() - 1):>14.1e}{seconds:>14.2f}"
            )


def main():
    with threadpool_limits(1):
        for count, mesh in (2, None), (3, None), (4, ll.Mesh.uniform(dv=1.0, v_min=-15.0)):
            x = joint_distribution(count, mesh=mesh)
            compare(x)
            cost_of_sign(x)


if __name__ == "__main__":
    main()
