"""Truncation of joint voltage distributions beside TensorLy's, at equal rank and on one core.

Prints the relative Frobenius error, the share of the mass that is lost, and the best of a few
times. TensorLy's `tucker` refines its result by HOOI; "HOSVD" is its start alone.
"""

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


def main():
    with threadpool_limits(1):
        compare(joint_distribution(2))
        compare(joint_distribution(3))
        compare(joint_distribution(4, mesh=ll.Mesh.uniform(dv=1.0, v_min=-15.0)))


if __name__ == "__main__":
    main()
