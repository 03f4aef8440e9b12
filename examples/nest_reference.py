"""Regenerate the ``nest_`` arrays of tests/data in NEST, and compare them with the stored ones.

The stored arrays rest on up to 6,000 s a case, which takes minutes each: pass ``--seconds 6000``.
``--populations`` makes such files for new cases, from populations in JSON files.
Files go to output/nest_reference/. Standard errors here are over 32 blocks.
"""

import argparse
import json
from itertools import combinations
from pathlib import Path

import numpy as np

import lowrank_lif as ll

DATA = Path(__file__).resolve().parent.parent / "tests" / "data"
BLOCKS = 32
MAX_LAG = 50.0  # ms
COUNT_WINDOW = 2000.0  # ms
THIRD_STEPS = 5  # the third moment is averaged over squares of this many steps


def coarse_third_moment(run, lags):
    """The third moment around `lags` and its error, which averaging needs from the blocks anew."""
    max_lag = lags[-1] + THIRD_STEPS // 2 * run.dt
    trains = [run.spike_times(i)[0] for i in range(3)]
    steps = round(run.duration / run.dt) // BLOCKS
    found = []
    for block in range(BLOCKS):
        start, stop = block * steps * run.dt, (block + 1) * steps * run.dt
        cut = [train[(train >= start) & (train < stop)] for train in trains]
        piece = ll.SpikeTrains(cut, dt=run.dt, t_start=start, t_stop=stop)
        values = piece.third_moment(0, 1, 2, max_lag=max_lag).values
        found.append(values.reshape(len(lags), THIRD_STEPS, -1, THIRD_STEPS).mean(axis=(1, 3)))
    return np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(BLOCKS)


def new_case(path):
    """The arrays that describe the population in a JSON file, as a stored case has them."""
    population = ll.Population.from_json(path)
    steps = int(MAX_LAG / population.dt + 1e-6)
    lags = np.arange(-steps, steps + 1) * population.dt
    return {"case": json.dumps(population.to_dict()), "lags": lags}


def measure(stored, seconds, seed):
    """Each statistic of a case, as (values, standard errors). A stored one keeps to its own."""
    is_new = "nest_rate" not in stored
    population = ll.Population.from_dict(json.loads(str(stored["case"])))
    run = ll.simulate(population, duration=1000 * seconds, seed=seed, engine="nest")
    found = {"rate": (run.rates, run.rates_error), "cv": (run.cv, run.cv_error)}
    correlation, error = np.eye(len(run)), np.zeros((len(run), len(run)))
    for i, j in combinations(range(len(run)), 2):
        covariance = run.covariance(i, j, max_lag=stored["lags"][-1])
        found[f"covariance_{i}{j}"] = covariance.values, covariance.error
        estimate = run.correlation(i, j, window=COUNT_WINDOW)
        correlation[[i, j], [j, i]], error[[i, j], [j, i]] = estimate, estimate.error
    found["count_correlation_2s"] = correlation, error
    if is_new or "nest_serial_correlation" in stored:
        gaps = [np.diff(run.spike_times(i)[0]) for i in range(len(run))]
        serial = [np.corrcoef(x[1:], x[:-1])[0, 1] for x in gaps]
        found["serial_correlation"] = np.array(serial), np.array([len(x) ** -0.5 for x in gaps])
    if "third_lags" in stored:
        found["third_moment"] = coarse_third_moment(run, stored["third_lags"])
    return {name: own for name, own in found.items() if is_new or f"nest_{name}" in stored}


def main():
    paths = sorted(DATA.glob("*.npz"))
    cases = [path.stem for path in paths if "nest_rate" in np.load(path)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60.0, help="recorded time a case")
    parser.add_argument("--seed", type=int, default=1)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--cases", nargs="+", choices=cases, default=cases)
    which.add_argument("--populations", nargs="+", type=Path, default=[], metavar="JSON")
    options = parser.parse_args()
    folder = Path("output", "nest_reference")
    folder.mkdir(parents=True, exist_ok=True)
    chosen = {path.stem: new_case(path) for path in options.populations} or {
        case: dict(np.load(DATA / f"{case}.npz")) for case in options.cases
    }
    for case, stored in chosen.items():
        arrays = {key: stored[key] for key in ("case", "lags", "third_lags") if key in stored}
        arrays["nest_seconds"] = options.seconds
        heading = "root-mean-square z against the stored arrays (about 1 on long runs)"
        print(f"{case}: {'new' if options.populations else heading}")
        for name, (values, errors) in measure(stored, options.seconds, options.seed).items():
            arrays[f"nest_{name}"], arrays[f"nest_{name}_se"] = values, errors
            if options.populations:
                continue
            # A short run leaves bins empty, with no error of their own: scale the stored errors.
            spread = stored[f"nest_{name}_se"] * np.sqrt(
                1 + stored["nest_seconds"] / options.seconds
            )
            z = (values - stored[f"nest_{name}"])[spread > 1e-9] / spread[spread > 1e-9]
            print(f"  {name:22}{np.sqrt(np.mean(z**2)):.2f}")
        np.savez(folder / f"{case}.npz", **arrays)


if __name__ == "__main__":
    main()
