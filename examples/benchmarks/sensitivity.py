"""What does each fitted constant do? It is halved and doubled, on seeded jobs that read it.

For each, this prints the largest change of a result in units of tol, the time beside that of the
unchanged constant, and how many more jobs warn, raise or run long. `--set NAME=VALUE` tries other
values, such as one that turns a mechanism off.
"""

import argparse
import cProfile
import signal
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial

from harness import CELL, forget

import numpy as np  # isort: skip
from chain_models import kanban, overflow
from constants import changed, fitted
from draws import draw_pair

import lowrank_lif as ll
from lowrank_lif.tensor.krylov.krylov_steps import krylov_steps

FITTED = fitted()
# These matter by their distance from 1, and so that is what is halved and doubled.
FROM_ONE = {"SIZE_GROWTH", "STRETCH_GROWTH"}
PATIENCE = 5.0  # seconds, after which a job counts as failed


def second_order(population, tol):
    state = ll.solve(population, tol)
    curves = [state.covariance(0, j, 50.0).values for j in (0, 1)]
    parts = [part for x in curves for part in (x[len(x) // 2], np.delete(x, len(x) // 2))]
    return [*state.rates, *state.cv, *parts, state.correlation(0, 1)]


def other_jobs(seed):
    """One job of each kind that the pairs do not reach, as (function of tol, tol)."""
    u = np.random.default_rng(seed).uniform

    def group(size, cell=CELL, c=None, h=None):
        mu, h = u(10, 14, size), h or round(u(0.15, 0.5), 2)
        return ll.Population.from_moments([cell] * size, mu, u(4, 6), c or u(0.3, 0.7), h, dt=0.5)

    def beside(size, *sources):
        plain = group(size)
        return replace(plain, sources=[*plain.sources, *sources])

    def mean_product(state, **options):
        return (
            state.joint(**options).marginal(0, 1).contract({k: state.voltages(k) for k in (0, 1)})
        )

    def evolved(stages, start, tol):
        course = ll.evolve(stages, start, tol)
        return [
            course.rates,
            course.density(0, time=4.0),
            mean_product(course, time=course.duration),
        ]

    eif = ll.EIF(10.0, v_rest=0.0, v_t=12.0, delta_t=u(1, 2), v_th=20.0, v_reset=3.0, v_min=-1.0)
    creeping = ll.Population(replace(CELL, drive=u(15.01, 15.05)), ll.Poisson(u(5, 50), -0.02, 0))
    drawn = beside(2, ll.Poisson(u(200, 900), ll.Exponential(u(0.2, 0.6)), (0, 1)))
    mixed = beside(2, ll.Poisson(u(100, 400), 0.02, (0, 1), reversal=-10.0))
    many = beside(1, *(ll.Poisson(2.0, ll.Exponential(w), 0) for w in u(0.1, 0.5, 100)))
    overlapping = beside(3, ll.Poisson(100.0, u(0.3, 1), (0, 1)))
    floored, plain, triple, crowd, lone = group(2, eif), group(2), group(3), group(7), group(1)
    pair_stages, triple_stages = [(group(2), 5.0), (plain, 300.0)], [(group(3), 8.0)]
    sparse = [(group(1, h=1.0, c=0.5), 10.0)]
    chain = [x / x.sum(axis=0) for x in u(0, 1, (2, 5, 5))]
    chain = ll.SumOfKronecker([0.7, 0.3], [[x] * 10 for x in chain])
    three = beside(3, ll.Poisson(u(100, 400), 0.02, (0, 1, 2), reversal=-10.0))
    locked = ll.Population.from_moments([CELL] * 2, u(11, 13), 4.0, u(0.93, 0.97), 1.0, dt=1.0)
    turn, peak = np.roll(np.eye(150), 1, axis=0), np.exp(-np.arange(150) / u(2, 4))
    ring = 0.5 * turn + 0.3 * np.eye(150) + 0.2 * turn.T
    wide = ll.TensorTrain([u(size=shape) for shape in [(1, 30, 25), (25, 30, 25), (25, 30, 1)]])
    terms = ll.SumOfKronecker(0.5 ** np.arange(12), u(size=(12, 3, 30, 30)))
    filtered, adapting = replace(CELL, tau_syn=u(1, 5)), ll.Adaptation(u(20, 60), u(1, 3), 0.2)
    filters, adapts = group(2, filtered), group(2, replace(CELL, drive=3.0, adaptation=adapting))
    idle = ll.Population(filtered, ll.Poisson(u(200, 400), 3.0, 0), dt=0.5)
    both = group(1, replace(CELL, tau_syn=(u(1, 2), u(3, 6))))
    Sum, cells, queues = ll.SumOfKronecker, kanban(3), overflow(5, int(u(7, 11)))
    machines = [[[[1 - p, 0.2], [p, 0.8]]] * 30 for p in (u(0.005, 0.02), u(0.2, 0.5))]
    factory, first = Sum([0.95, 0.05], machines), ll.propagate(queues, [0] * 5, 0)
    return {
        "filtered pair": (partial(second_order, filters), 1e-3),
        "adapting pair": (partial(second_order, adapts), 3e-3),
        "an idle filter": (lambda tol: [ll.solve(idle, tol).rates], 1e-3),
        "two filters": (lambda tol: [ll.solve(both, tol).rates], 3e-3),
        "three with conductances": (
            lambda tol: [ll.solve(three, tol).count_cumulant(0, 1, 2)],
            0.1,
        ),
        "locked pair": (lambda tol: [ll.solve(locked, tol).correlation(0, 1)], 3e-2),
        "a slow ring": (lambda tol: [list(krylov_steps(ring.dot, peak, 10**9, tol))[-1][1]], 1e-7),
        "sampled product": (lambda tol: [terms.apply(wide, tol=tol)], 1e-4),
        "EIF on a floor": (partial(second_order, floored), 1e-3),
        "drawn amplitudes": (partial(second_order, drawn), 3e-3),
        "conductances": (partial(second_order, mixed), 1e-2),
        "bottleneck": (lambda tol: [ll.solve(creeping, tol).rates], 1e-3),
        "pooled sources": (lambda tol: [ll.solve(many, tol).rates], 1e-3),
        "density": (lambda tol: [ll.solve(plain, tol).density(0, 1)], 1e-2),
        "third cumulant": (lambda tol: [ll.solve(triple, tol).third_cumulant(0, 1, 2, 5.0)], 3e-3),
        "overlaps": (lambda tol: [ll.solve(overlapping, tol).count_cumulant(0, 1, 2)], 3e-2),
        "matrix": (lambda tol: [ll.solve(crowd, tol).correlation_matrix()], 1e-2),
        "train": (lambda tol: [mean_product(ll.solve(crowd, tol))], 3e-2),
        "counts": (lambda tol: [*ll.solve(triple, tol).spike_counts(1.5).values], 3e-2),
        "pair in time": (partial(evolved, pair_stages, None), 1e-2),
        "triple in time": (partial(evolved, triple_stages, None), 1e-2),
        "from a point": (lambda tol: [ll.evolve(sparse, 11.0, tol).rates], 3e-3),
        "a step up": (lambda tol: [ll.evolve(sparse, lone, tol).rates], 3e-3),
        "Kanban": (lambda tol: [ll.stationary_distribution(cells, tol, start=[0] * 4)], 1e-4),
        "overflow": (lambda tol: [ll.stationary_distribution(queues, tol)], 1e-4),
        "factory": (lambda tol: [ll.stationary_distribution(factory, tol).marginal(0, 9)], 1e-4),
        "transient": (lambda tol: [ll.propagate(factory, [0] * 30, 8, tol).marginal(0, 9)], 1e-3),
        "discounted": (
            lambda tol: [(Sum.identity(first.shape) - 9 * queues).solve(first, tol)],
            1e-4,
        ),
        "Markov chain": (
            lambda tol: [ll.stationary_distribution(chain, tol).marginal(0, 7)],
            1e-4,
        ),
    }


@cache
def job(key):
    kind, seed = key
    if kind == "pair":
        return partial(second_order, draw_pair(seed, driven=seed % 3 == 0)), 1e-3
    return other_jobs(seed)[kind]


def run(key, **changes):
    """The job's results in units of its tol, its seconds, and whether it warned or raised."""
    function, tol = job(key)
    forget()
    with warnings.catch_warnings(record=True) as caught, changed(**changes):
        warnings.simplefilter("always")
        start = time.process_time()
        signal.signal(signal.SIGPROF, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_PROF, PATIENCE)
        try:
            found = [np.asarray(x) for x in function(tol)]
        except (Exception, KeyboardInterrupt):
            found = None
        signal.setitimer(signal.ITIMER_PROF, 0)
    return found, time.process_time() - start, bool(caught) or found is None


def constants_read(key):
    """The job's seconds, and the constants that it reads; none if it warns as it is."""
    job(key)
    with cProfile.Profile() as profile:
        _, seconds, failed = run(key)
    read = {name for call in profile.getstats() for name in getattr(call.code, "co_names", ())}
    return seconds, set() if failed else read


def scaled(name, factor, value=None):
    value = FITTED[name] if value is None else value
    if isinstance(value, tuple):
        return tuple(scaled(name, factor, each) for each in value)
    return 1 + factor * (value - 1) if name in FROM_ONE else type(value)(factor * value)


def effect(name, values, keys):
    changes, seconds, failures = np.zeros((3, 1 + len(values)))
    for key in keys:
        runs = [run(key), *(run(key, **{name: value}) for value in values)]
        for k, (found, elapsed, failed) in enumerate(runs):
            seconds[k], failures[k] = seconds[k] + elapsed, failures[k] + failed
            for new, old in zip(found or [], runs[0][0] or [], strict=False):
                if new.shape == old.shape and (scale := job(key)[1] * np.abs(old).max()):
                    changes[k] = max(changes[k], np.abs(new - old).max() / scale)
    cells = [
        f"{changes[k]:8.2g} {seconds[k] / (seconds[0] or 1):5.2f} {failures[k] - failures[0]:3.0f}"
        for k in range(1, len(seconds))
    ]
    return f"{name:28}{len(keys):5}  " + "  |".join(cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=8000)
    parser.add_argument("--pairs", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=8, help="the most for each constant")
    parser.add_argument("--seconds", type=float, default=2.0, help="longer jobs are left out")
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE")
    parser.add_argument("--only", nargs="+", default=list(FITTED), metavar="NAME")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.pairs)
    keys = [("pair", seed) for seed in seeds]
    keys += [(kind, seed) for seed in seeds[:2] for kind in other_jobs(seed)]
    trials = [(name, [scaled(name, 0.5), scaled(name, 2.0)]) for name in arguments.only]
    if arguments.set:
        given = (setting.split("=") for setting in arguments.set)
        trials = [(name, [type(FITTED[name])(value)]) for name, value in given]
    with ProcessPoolExecutor() as pool:
        found = zip(keys, pool.map(constants_read, keys), strict=True)
        quick = {key: read for key, (seconds, read) in found if seconds < arguments.seconds}
        left_out = sorted({kind for kind, _ in keys} - {kind for kind, _ in quick})
        print(f"{len(quick)} of {len(keys)} jobs are quick enough; of these kinds none: {left_out}")
        print(f"{'constant':28} jobs    change  time warn  (halved, then doubled)")
        rng, rows = np.random.default_rng(arguments.first_seed), []
        for name, values in trials:
            readers = [key for key, read in quick.items() if name in read]
            chosen = [readers[k] for k in rng.permutation(len(readers))[: arguments.jobs]]
            rows.append(pool.submit(effect, name, values, chosen))
        for row in rows:
            print(row.result(), flush=True)


if __name__ == "__main__":
    main()
