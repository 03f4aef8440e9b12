"""Does the default tolerance hold, and does the error estimate, over the whole range of use?

Each statistic of a seeded population is solved at the default tolerance (1e-2 with two further
variables), and judged by the same at a tenth of it. That judge shares the library's blind spots, so
two of three populations with a time step are also simulated, and judged if they fire enough.

A population's time is limited, so each starts at another place in the list of statistics. Time is
CPU time, so that other jobs do not change which results are judged; its limit needs a POSIX system.
The sweep resumes when it is run again. After a change to the library, delete its store. Seeds below
11,367 have served to find faults, and for spike counts, those below 11,673.
"""

import argparse
import signal
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from trust_draws import KINDS, kind_of, population_of, tolerance_of
from trust_statistics import SIMULATED, STATISTICS, Found

import lowrank_lif as ll

SIMULATED_STEPS = 5e6
# With fewer spikes of a neuron, a simulation's standard errors are not to be trusted.
FEWEST_SPIKES = 1000
# The standard errors beyond tol by which a simulation must differ to count as a miss.
SIGNIFICANT = 5.0


def out_of_time(*_):
    raise TimeoutError


def attempt(job, seconds):
    """Return how `job` has ended within so many CPU `seconds`, and its result."""
    signal.signal(signal.SIGPROF, out_of_time)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            signal.setitimer(signal.ITIMER_PROF, seconds)
            found = job()
        except TimeoutError:
            return "out of time", None
        except (ll.AccuracyError, MemoryError):
            return "refused", None
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    if isinstance(found, Found):
        found = Found(*map(np.ravel, np.broadcast_arrays(*found)))
    return "warned" if any(x.category is ll.AccuracyWarning for x in caught) else "quiet", found


def largest_ratio(misses, sizes):
    return float(np.max(misses / np.maximum(sizes, 1e-300)))


def by_tighter_solve(statistic, state, tighter, seconds):
    """Return the outcome, and if it is judged, the true error over tol and over its estimate."""
    outcome, found = attempt(lambda: statistic(state), seconds)
    right = found and attempt(lambda: statistic(tighter), 2 * seconds)[1]
    if not right or right.errors.max() > state.tol / 2 * right.scales.max():
        return {"outcome": outcome}
    misses = np.abs(found.values - right.values)
    return {
        "outcome": outcome,
        "over_tol": largest_ratio(misses, state.tol * right.scales),
        "over_error": largest_ratio(misses, found.errors),
    }


def by_simulation(state, seed, seconds):
    """Return for each statistic the most standard errors by which it is off, beyond tol."""
    population, scores = state.population, {}
    duration = SIMULATED_STEPS * population.dt
    outcome, run = attempt(lambda: ll.simulate(population, duration, seed=seed), 2 * seconds)
    if outcome != "quiet" or run.rates.min() * duration / 1000 < FEWEST_SPIKES:
        return scores
    for name, statistic in SIMULATED.items():
        outcome, found = attempt(lambda own=statistic: own(state, population), seconds)
        if outcome == "quiet":
            seen = attempt(lambda own=statistic: own(run, population), 10 * seconds)[1]
            excess = np.abs(found.values - seen.values) - state.tol * found.scales
            scores[name] = largest_ratio(excess, seen.errors)
    return scores


def judged(seed, patience, only):
    """Judge statistics for `patience` seconds. Each gets a fifth of that, its judge two fifths.

    Unless `only` is "all", it takes just those that have this word in their name.
    """
    population, tol, turn = population_of(seed), tolerance_of(seed), seed // len(KINDS)
    state, tighter = ll.solve(population, tol), ll.solve(population, tol / 10)
    names = [name for name, (_, exists) in STATISTICS.items() if exists(population)]
    first, found, end = 3 * turn % len(names), {}, time.process_time() + patience
    always = [name for name in ("rates", "third cumulant") if name in names]
    for name in dict.fromkeys([*always, *names[first:], *names[:first]]):
        if time.process_time() < end and (only == "all" or only in name):
            found[name] = by_tighter_solve(STATISTICS[name][0], state, tighter, patience / 5)
    if population.dt and turn % 3 < 2 and only == "all":
        found["simulated"] = by_simulation(state, seed, patience / 5)
    return found


def results_of(dataset):
    """Return the outcome of each result, and its true error over tol and over its estimate."""
    found = {}
    for seed in dataset.seed.values.tolist():
        point = {name: own.item() for name, own in dataset.sel(seed=seed).items()}
        for name in STATISTICS:
            if isinstance(outcome := point.get(f"{name}_outcome"), str) and outcome:
                ratios = (point.get(f"{name}_over_{x}", np.nan) for x in ("tol", "error"))
                found[seed, name] = outcome, *ratios
    return found


def table(title, groups):
    """Print a row for each group of results."""
    columns = "Judged | Miss quietly | Worst quiet error, over `tol` | True error ≤ `error` | Warn"
    print(f"\n| {title} | {columns} | No judge | Refused | Out of time |\n{'|---' * 9}|")
    for name, results in ((name, own) for name, own in groups.items() if own):
        outcomes, misses, ratios = map(np.array, zip(*results, strict=True))
        counts, quiet = Counter(outcomes), misses[(outcomes == "quiet") & np.isfinite(misses)]
        judged = np.isfinite(misses).sum()
        row = [judged, np.sum(quiet > 1), f"{quiet.max(initial=0):.2f}", np.sum(ratios <= 1)]
        row += [counts["warned"], counts["quiet"] + counts["warned"] - judged]
        print("|", name, *(f"| {x}" for x in [*row, counts["refused"], counts["out of time"]]), "|")


def report(dataset):
    results = results_of(dataset)
    for seed in dataset.seed.values[dataset.failure != ""]:
        print(f"{seed}, {kind_of(seed)}: {dataset.failure.sel(seed=seed).item()}")
    for (seed, name), (outcome, miss, ratio) in results.items():
        if miss > 1 or ratio > 3:
            print(f"{seed}, {kind_of(seed)}, {name}: {outcome}, {miss:.2f} tol, {ratio:.1f} errors")
    table(
        "Statistic", {x: [own for key, own in results.items() if key[1] == x] for x in STATISTICS}
    )
    kinds = {x: [own for key, own in results.items() if kind_of(key[0]) == x] for x in KINDS}
    table("Population", kinds | {"all": list(results.values())})
    scores = {x: dataset[f"simulated_{x}"] for x in SIMULATED if f"simulated_{x}" in dataset}
    seeds = {seed for own in scores.values() for seed in own.dropna("seed").seed.values}
    print(f"\nOf {dataset.seed.size} populations, the simulator has judged {len(seeds)}.")
    for name, own in scores.items():
        missed = own.seed.values[own > SIGNIFICANT].tolist()
        print(f"{name}: {own.count():d}, within {own.max():.1f} standard errors; misses: {missed}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(11367, 11673), metavar=("FIRST", "END")
    )
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=list(KINDS))
    parser.add_argument("--patience", type=float, default=14.0, help="seconds for a population")
    parser.add_argument("--store", type=Path, default=Path("output/trust"))
    parser.add_argument("--only", default="all", help='a word of some statistics, such as "counts"')
    options = parser.parse_args()
    seeds = [seed for seed in range(*options.seeds) if kind_of(seed) in options.kinds]
    grid = {"seed": seeds, "patience": [options.patience], "only": [options.only]}
    report(ll.sweep(judged, grid, store=options.store).squeeze(["patience", "only"], drop=True))


if __name__ == "__main__":
    main()
