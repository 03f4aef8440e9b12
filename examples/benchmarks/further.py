"""Filtered synapses and adaptation: time and memory, each beside NEST's extrapolated cost.

NEST runs for as long as brings the standard error of the rate, or of the peak, down to `tol`.
"""

from dataclasses import replace

from harness import in_new_process, stored

import lowrank_lif as ll


def described(name, c=None, count=2):
    """A stored pair; or with `c`, so many of its neurons under the same mu and sigma."""
    population = stored(name)[0]
    if c is None:
        return population
    mu, sigma, h = population.mu[0], population.sigma[0], population.sources[0].weight
    cells = [replace(population.neurons[0], drive=mu)] * count
    return ll.Population.from_moments(cells, 0.0, sigma, c, h)


# If `needed`, a job returns the seconds that a simulation needs. Coincidences are Poisson.
def rate(population, tol, needed=False):
    state = ll.solve(population, tol)
    found = state.rates[0]
    return needed and state.fano_factor(0) / (found * tol**2)


def covariance(population, tol, needed=False):
    found = ll.solve(population, tol).covariance(0, 1, max_lag=50.0)
    return needed and found.synchrony / (tol * found.values.max() * population.dt / 1000) ** 2


def third_cumulant(population, tol, needed=False):
    state = ll.solve(population, tol)
    peak = state.third_cumulant(0, 1, 2, max_lag=20.0).values.max()
    return (
        needed and state.moment(0, 1, 2, times=[0] * 3) / (tol * peak * population.dt / 1000) ** 2
    )


ONE, TWO = ("exp_c03", "adapting", "adex"), ("exp_two_taus", "alpha")
JOBS = [
    *((rate, 1e-3, (name,), 0.3) for name in ONE),
    *((covariance, 1e-3, (name, 0.6), 3) for name in ONE),
    (covariance, 1e-3, ("exp_c09",), 20),
    *((covariance, 1e-3, (name, 0.9), 20) for name in ONE),
    *((third_cumulant, 1e-2, (name, 0.6, 3), 20) for name in ONE),
    *((rate, 1e-3, (name,), 3) for name in TWO),
    *((covariance, 1e-2, (name,), 30) for name in TWO),
    *((covariance, 1e-3, (name,), None) for name in TWO),
]


def main():
    from opponents import nest_cost

    for job, tol, case, target in JOBS:
        population = described(*case)
        elapsed, memory = in_new_process(job, population, tol)
        # The peak is known well enough at the looser tolerance.
        needed = job(population, 1e-2, needed=True) * (1e-2 / tol) ** 2
        # Two neurons give a rate in half the time.
        nest = nest_cost(population, 10) * needed / (len(population) if job is rate else 1)
        print(
            f"{job.__name__} of {case} at tol {tol:g}: {elapsed:.2f} s (target: {target}), "
            f"{memory:.0f} MB; NEST {nest:,.0f} s, {nest / elapsed:,.0f} times ours",
            flush=True,
        )


if __name__ == "__main__":
    main()
