"""How soon a job past a limit is refused, in a process whose memory is capped at 2 GB."""

import resource
import time

from harness import CELL, paper_neurons

import lowrank_lif as ll


def bins(dv):
    return ll.solve(paper_neurons(), mesh=ll.Mesh.uniform(dv, v_min=-15.0), basis="full")


JOBS = {
    "states of a mesh": lambda: bins(1e-5),
    "states of a pair": lambda: bins(0.01).covariance(0, 1),
    "a dense core": lambda: ll.solve(paper_neurons(6, 0.6)).joint(format="tucker"),
    "a train's neurons": lambda: ll.solve(paper_neurons(200, 0.6)).joint(),
    "a matrix of pairs": lambda: ll.solve(ll.Population([CELL] * 30_000)).correlation_matrix(),
    "a counting window": lambda: ll.solve(paper_neurons()).spike_counts(1e6),
    "lags": lambda: ll.solve(paper_neurons()).covariance(0, 1, max_lag=1e9),
    "a plane of lags": lambda: ll.solve(paper_neurons(3)).third_moment(0, 1, 2, max_lag=2000.0),
    "refractory steps": lambda: ll.solve(ll.Population([ll.LIF(15, 15, 0, 1e5)], [])).rates,
    "events a step": lambda: ll.solve(ll.Population([CELL], [ll.Poisson(1e15, 1e-12, 0)])),
    "a dense matrix": lambda: ll.solve(paper_neurons(3)).operator().to_dense(),
}

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    for name, job in JOBS.items():
        start = time.perf_counter()
        try:
            job()
        except MemoryError as error:
            print(f"{name}: refused after {time.perf_counter() - start:.2f} s. {error}")
        else:
            raise SystemExit(f"{name}: not refused")
