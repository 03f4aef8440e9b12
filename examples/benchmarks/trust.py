"""Does the default tolerance hold, and does the error estimate, over the whole range of use?

Each seeded population is solved at the default tolerance (1e-2 with two further variables) and at a
tenth of it, by two sweeps that resume. After a change to the library, delete the store "default".
The store "tighter" then has two of its points computed again: if they differ it is refused, and
must be deleted too. Seeds below 10,458 have served to find faults. Time is CPU time, so that other
jobs do not change which results are judged. Its limit needs a POSIX system.
"""

import argparse
import signal
import time
import warnings
from pathlib import Path

import numpy as np
from trust_draws import KINDS, kind_of, population_of, tolerance_of

import lowrank_lif as ll

FREQUENCIES = [1.0, 10.0, 40.0, 150.0, 400.0]


def number(found):
    """Return the values, their error, and the scale that tol refers to for each."""
    return float(found), found.error, abs(found)


def curve(found, kinds=0):
    """The same for an array, whose `kinds` of entries each have a scale of their own."""
    scales = np.empty(found.values.shape)
    for kind in np.unique(kinds := np.broadcast_to(kinds, scales.shape)):
        scales[kinds == kind] = np.abs(found.values[kinds == kind]).max()
    return found.values, found.error, scales


def covariance(state, j):
    found = state.covariance(0, j, 50.0, bin_width=None if state.population.dt else 1.0)
    return curve(found, found.lags == 0)


def of_voltages(statistic):
    """A neuron that is a bare Markov chain has none."""
    return lambda state: None if np.isnan(state.population.mu).any() else number(statistic(state))


def third_cumulant(state):
    if len(state.population) < 3:
        return None
    found = state.third_cumulant(0, 1, 2, 5.0)
    first, second = np.ix_(found.lags, found.lags)
    return curve(found, 1 * (first == 0) + (second == 0) + (first == second))


# The most used come first, since a population's time may run out.
STATISTICS = {
    "rates": lambda state: (state.rates, state.rates_error, state.rates),
    "covariance": lambda state: covariance(state, 1),
    "correlation": lambda state: number(state.correlation(0, 1)),
    "cross spectrum": lambda state: curve(state.spectrum(0, 1, FREQUENCIES)),
    "third cumulant": third_cumulant,
    "CV": lambda state: (state.cv, state.cv_error, state.cv),
    "voltage variance": of_voltages(lambda state: state.voltage_moment(0, 0, central=True)),
    "power spectrum": lambda state: curve(state.spectrum(0, 0, FREQUENCIES)),
    "intervals": lambda state: curve(state.intervals(0, 100.0)),
    "autocovariance": lambda state: covariance(state, 0),
    "voltage correlation": of_voltages(lambda state: state.voltage_correlation(0, 1)),
}


def out_of_time(*_):
    raise TimeoutError


def solved(seed, tightening, patience):
    """Return the statistics as plain arrays. All get `patience` seconds, and each half of that."""
    state, found = ll.solve(population_of(seed), tolerance_of(seed) / tightening), {}
    signal.signal(signal.SIGPROF, out_of_time)
    end = time.process_time() + patience
    for name, statistic in STATISTICS.items():
        try:
            signal.setitimer(
                signal.ITIMER_PROF, np.clip(end - time.process_time(), 0.1, patience / 2)
            )
            found[name] = attempt(statistic, state)
        except TimeoutError:
            found[name] = {"outcome": "out of time"}
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    return found


def attempt(statistic, state):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        try:
            found = statistic(state)
        except (ll.AccuracyError, MemoryError):
            return {"outcome": "refused"}
    if found is None:
        return {"outcome": "none"}
    values, errors, scales = (np.ravel(part) for part in np.broadcast_arrays(*found))
    warned = any(warning.category is ll.AccuracyWarning for warning in caught)
    summary = {"outcome": "warned" if warned else "quiet", "seconds": time.process_time() - start}
    return summary | {"values": values + 0j, "errors": errors, "scales": scales}


def judged(default, tighter, name, tol):
    """Return an outcome, the true error over tol, and the true error over the estimate."""
    outcome, is_solved = default[f"{name}_outcome"].item(), ("quiet", "warned")
    if outcome not in is_solved:
        return outcome, np.nan, np.nan
    if tighter[f"{name}_outcome"].item() not in is_solved:
        return "no judge", np.nan, np.nan

    def parts(point):
        found = [point[f"{name}_{part}"].values for part in ("values", "errors", "scales")]
        return [part[~np.isnan(found[1])] for part in found]

    (values, errors, _), (right, doubt, scales) = parts(default), parts(tighter)
    if doubt.max() > tol / 2 * scales.max():
        return "no judge", np.nan, np.nan
    misses = np.abs(values - right)
    return outcome, *(np.max(misses / np.maximum(x, 1e-300)) for x in (tol * scales, errors))


def table(title, groups):
    """Print a row for each group of results, which are lists of what `judged` returns."""
    print(f"\n| {title} | Judged | Meet `tol` | Miss, and warn | Miss quietly | Worst quiet error, over `tol` | True error ≤ 3 × `error` | Refused | Out of time | No judge |")  # fmt: skip # noqa: E501
    print("|---" * 10 + "|")
    for name, results in groups.items():
        outcomes, misses, ratios = map(np.array, zip(*results, strict=True))
        row = [
            np.isfinite(misses).sum(),
            np.sum(misses <= 1),
            *(np.sum((misses > 1) & (outcomes == each)) for each in ("warned", "quiet")),
            f"{misses[outcomes == 'quiet'].max(initial=0):.2f}",
            np.sum(ratios <= 3),
            *(np.sum(outcomes == each) for each in ("refused", "out of time", "no judge")),
        ]
        print(f"| {name} | {' | '.join(map(str, row))} |")


def report(default, tighter):
    seeds = default.seed.values[(default.failure == "") & (tighter.failure == "")].tolist()
    results = {
        (seed, name): judged(
            default.sel(seed=seed), tighter.sel(seed=seed), name, tolerance_of(seed)
        )
        for seed in seeds
        for name in STATISTICS
    }
    for (seed, name), (outcome, miss, ratio) in results.items():
        if miss > 1 or ratio > 3:
            print(f"{seed}, {kind_of(seed)}, {name}: {outcome}, {miss:.2f} tol, {ratio:.1f} errors")
    table("Statistic", {name: [results[seed, name] for seed in seeds] for name in STATISTICS})
    kinds = {kind: [x for key, x in results.items() if kind_of(key[0]) == kind] for kind in KINDS}
    table("Population", {k: x for k, x in kinds.items() if x} | {"all": list(results.values())})
    print("\nThe median seconds of a covariance, where one that ran out of time counts as longest:")
    for kind in dict.fromkeys(map(kind_of, seeds)):
        own = default.covariance_seconds.sel(seed=[x for x in seeds if kind_of(x) == kind])
        print(f"  {kind}: {np.median(own.fillna(np.inf)):.2g}")
    missed = {seed for (seed, _), (_, miss, _) in results.items() if miss > 1}
    print(f"\nOf {len(seeds)} populations, {len(missed)} miss tol in some statistic.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(10458, 10764), metavar=("FIRST", "END")
    )
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=list(KINDS))
    parser.add_argument("--patience", type=int, default=24, help="seconds for a population")
    parser.add_argument("--stores", type=Path, default=Path("output/trust"))
    options = parser.parse_args()

    def sweep(store, tightening, patience):
        grid = {
            "seed": [seed for seed in range(*options.seeds) if kind_of(seed) in options.kinds],
            "tightening": [tightening],
            "patience": [patience],
        }
        found = ll.sweep(solved, grid, store=options.stores / store)
        return found.squeeze(["tightening", "patience"], drop=True)

    patience = options.patience
    report(sweep("default", 1, patience), sweep("tighter", 10, 2 * patience))


if __name__ == "__main__":
    main()
