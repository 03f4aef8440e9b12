"""The main job beside NEST and a compiled simulator, on one core each."""

import statistics

from harness import in_new_process, paper_neurons, seconds, stored

import lowrank_lif as ll

TOL = 1e-3


def covariance():
    return ll.solve(paper_neurons(), tol=TOL).covariance(0, 1, max_lag=50.0)


def main():
    from opponents import compiled_cost, nest_cost

    population, data = stored("pair_c09")
    # The machine's speed drifts, so the three take turns.
    rounds = [
        (seconds(covariance, 9)[0], nest_cost(population, 60), compiled_cost(population, 3000))
        for _ in range(5)
    ]
    ours, nest, compiled = map(statistics.median, zip(*rounds, strict=True))
    result, fine = covariance(), data["fine_covariance_01"]
    # Coincidences are Poisson: this duration brings the peak's standard error down to TOL.
    needed = result.synchrony / (TOL * fine.max() * population.dt / 1000) ** 2

    print(f"lowrank_lif: {1000 * ours:.0f} ms, {in_new_process(covariance)[1]:.0f} MB at peak")
    miss = abs(result.values - fine).max() / fine.max()
    print(f"  error {miss:.1e} of the peak, estimated as {result.error / fine.max():.1e}")
    print(f"A simulation needs {needed:.2g} s for a standard error of {TOL:g}. Extrapolated:")
    for name, cost in (("NEST", nest), ("compiled", compiled)):
        print(
            f"  {name}: {1000 * cost:.3g} ms per simulated s, {cost * needed:,.0f} s in all, "
            f"{cost * needed / ours:,.0f} times ours"
        )
    # Our result is better than was asked for, and a simulation's cost goes with the square.
    as_good = (TOL * fine.max() / result.error) ** 2
    print(f"For a standard error equal to our estimate, {as_good:.1f} times as much:")
    print(f"  compiled: {as_good * compiled * needed / ours:,.0f} times ours")
    for length in (10, 100, 1000):
        cost = seconds(lambda s=length: ll.simulate(population, 1000.0 * s, seed=1), 3)[0] / length
        print(f"ll.simulate for {length} s: {nest / cost:.1f} times as fast as NEST")


if __name__ == "__main__":
    main()
