"""Does the default tolerance hold, and does the error estimate, over the whole range of use?

Each seeded pair is solved at the default tolerance and at a much tighter one. Those that fire
often enough to be checked are simulated too. Pairs are spread over the machine's cores.
The draws and the tighter solves take most of the time, and are kept beside the log for later runs.
"""

import argparse
import hashlib
import json
import pickle
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest.mock import patch

import harness  # noqa: F401  (one BLAS thread for each worker)
import numpy as np
from draws import draw_pair

import lowrank_lif as ll

TOL = 1e-3
MAX_LAG = 50.0
# The tighter solve gets a quarter of the usual work, or the study would take hours.
TIGHTER_WORK = 5e11
LIFTED = {"MAX_WORK": 6e12, "MAX_JOINT_STATES": 1700, "MAX_STEP_ENTRIES": 2e8}
SIMULATED_STEPS = 1.5e7


def covariance(state, i=0, j=1):
    """The values, their error, and the scale that tol refers to for each."""
    result = state.covariance(i, j, MAX_LAG)
    zero, scales = len(result.lags) // 2, np.empty(len(result.lags))
    scales[:], scales[zero] = np.abs(np.delete(result.values, zero)).max(), abs(result.values[zero])
    return result.values, result.error, scales


def correlation(state):
    result = state.correlation(0, 1)
    return float(result), result.error, abs(result)


STATISTICS = {
    "rates": lambda state: (state.rates, state.rates_error, state.rates),
    "CV": lambda state: (state.cv, state.cv_error, state.cv),
    "covariance": covariance,
    "autocovariance": lambda state: covariance(state, 0, 0),
    "correlation": correlation,
}


def attempt(statistic, state):
    """The statistic, or None if it raised; and whether it raised or warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = statistic(state)
        except (ll.AccuracyError, MemoryError):
            return None, True
    return found, any(warning.category is ll.AccuracyWarning for warning in caught)


def deviation_from_simulation(population, state, seed):
    """The largest z of the rates, the synchrony and a short window's correlation.

    Each counts only if it rests on 200 spikes or coincidences.
    """
    duration, scores = SIMULATED_STEPS * population.dt, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not (busy := state.rates * duration / 1000 > 200).any():
            return None
        run = ll.simulate(population, duration, seed=seed)
        scores += list(
            (state.rates - run.rates)[busy] / np.hypot(run.rates_error, state.rates_error)[busy]
        )
        solved = state.covariance(0, 1, 0.0)
        if solved.synchrony * duration / 1000 > 200:
            seen, counted = run.covariance(0, 1, 0.0), run.correlation(0, 1, window=10.0)
            scores.append((solved.values - seen.values)[0] / np.hypot(seen.error[0], solved.error))
            scores.append((state.correlation(0, 1, window=10.0) - counted) / counted.error)
    return float(np.max(np.abs(scores)))


def kept(path, make):
    """What an earlier run has left in `path`, or else what `make` returns."""
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def tighter_results(population, tighter):
    tight = ll.solve(population, tighter)
    with patch("lowrank_lif.tuning.MAX_WORK", TIGHTER_WORK):
        return {name: attempt(statistic, tight)[0] for name, statistic in STATISTICS.items()}


def levels_solved(state):
    """How many levels of the pair's joint system `state` has solved."""
    return sum(len(key[0].neurons) == 2 for key in state._control.engine.solutions._found.known)


def one_level_more(state, statistic, result, levels):
    """A pair's statistic, a level above the `levels` that `result` took, with the limits lifted."""
    with ExitStack() as stack:
        stack.enter_context(patch.object(state._control, "tol", TOL / 100))
        for name, value in {**LIFTED, "MAX_LEVELS": levels + 1}.items():
            stack.enter_context(patch(f"lowrank_lif.tuning.{name}", value))
        found, _ = attempt(statistic, state)
    return found if found and not np.array_equal(found[0], result[0]) else None


def examine(seed, tighter, driven, folder):
    population = kept(folder / f"{seed}-{driven}.pickle", lambda: draw_pair(seed, driven))
    default, start = ll.solve(population, TOL), time.process_time()
    found = {name: attempt(statistic, default) for name, statistic in STATISTICS.items()}
    row = {"seed": seed, "seconds": time.process_time() - start, "z": None}
    events = population.dt / 1000 * sum(s.rate for s in population.sources if 0 in s.targets)
    row["sparse"], levels = bool(events < 1), levels_solved(default)
    stem = (
        f"{seed}-{hashlib.sha256(repr((population.to_dict(), tighter)).encode()).hexdigest()[:16]}"
    )
    references = kept(folder / f"{stem}.pickle", lambda: tighter_results(population, tighter))
    for name, (result, warned) in found.items():
        row[name], reference = {"warned": warned, "miss": None}, references[name]
        too_rough = not reference or np.max(reference[1]) > TOL / 2 * np.max(reference[2])
        if too_rough and not warned and name in ("covariance", "correlation"):
            # A result that claims to be right must be judged.
            further = partial(one_level_more, default, STATISTICS[name], result, levels)
            reference = kept(folder / f"{stem}-{name}.pickle", further)
            row[name]["one level"] = True
        if result and reference:
            misses, scales = np.abs(result[0] - reference[0]), np.maximum(reference[2], 1e-300)
            row[name]["miss"] = float(np.max(misses / scales))
            row[name]["ratio"] = float(np.max(misses / np.maximum(result[1], 1e-300)))
            row[name]["reference"] = float(np.max(reference[1]) / np.max(scales))
    if found["covariance"][0]:
        row["z"] = deviation_from_simulation(population, default, seed)
    return row


def table(rows):
    print("| Statistic | Meets tol | Misses, and says so | Misses quietly | No tighter solve | Warns or raises | True error ≤ 3 × `error` |")  # fmt: skip # noqa: E501
    print("|---" * 7 + "|")
    for name in [*STATISTICS, "all five"]:
        groups = [[row[n] for n in STATISTICS if name in (n, "all five")] for row in rows]
        judged = [group for group in groups if all(r["miss"] is not None for r in group)]
        missed = [[r for r in group if r["miss"] > TOL] for group in judged]
        counts = [
            sum(not group for group in missed),
            sum(bool(group) and all(r["warned"] for r in group) for group in missed),
            sum(any(not r["warned"] for r in group) for group in missed),
            len(groups) - len(judged),
            sum(any(r["warned"] for r in group) for group in groups),
            f"{sum(all(r['ratio'] <= 3 for r in group) for group in judged)} of {len(judged)}",
        ]
        print(f"| {name} | {' | '.join(map(str, counts))} |")


def report(rows):
    print(f"{len(rows)} pairs")
    table(rows)
    for sparse, label in ((False, "one event a step or more"), (True, "sparser input")):
        times = np.percentile(
            [row["seconds"] for row in rows if row["sparse"] == sparse], [50, 90, 100]
        )
        print(f"Seconds for all five, {label} (median, 90 %, longest): {times.round(1)}")
    weak = sum(row["covariance"].get("reference", 1) > TOL / 3 for row in rows)
    print(f"The tighter covariance's own error is above tol / 3 for {weak} pairs")
    barely = sum(any("one level" in row[name] for name in STATISTICS) for row in rows)
    print(f"Judged by one level more, as the tighter solve was out of reach: {barely} pairs")
    z = np.array([row["z"] for row in rows if row["z"] is not None])
    print(f"Simulated: {len(z)} pairs")
    print(f"Each pair's largest z: median {np.median(z):.2f}, highest {np.sort(z)[-3:].round(1)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--tighter", type=float, default=TOL / 10)
    parser.add_argument("--driven", action="store_true", help="add a constant drive")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--log", type=Path, default=Path("output/trust.jsonl"), help="resumed")
    arguments = parser.parse_args()
    (folder := arguments.log.parent / "tighter").mkdir(parents=True, exist_ok=True)
    arguments.log.touch()
    rows = [json.loads(line) for line in arguments.log.read_text().splitlines()]
    seeds = set(range(arguments.first_seed, arguments.first_seed + arguments.pairs))
    seeds = sorted(seeds - {row["seed"] for row in rows})
    with ProcessPoolExecutor(arguments.workers) as pool, arguments.log.open("a") as log:
        jobs = [pool.submit(examine, s, arguments.tighter, arguments.driven, folder) for s in seeds]
        for done in as_completed(jobs):
            rows.append(done.result())
            print(json.dumps(rows[-1]), file=log, flush=True)
    report(rows)


if __name__ == "__main__":
    main()
