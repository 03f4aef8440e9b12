"""Is an adapting neuron ever quietly wrong, or refused for a second state that it does not have?

Each seeded neuron is simulated for ten minutes from a low start and from a high one, and solved at
the default tolerance. Both sweeps resume; after a change to the library, delete the store "solved".
Other seeds have served to find faults. The limit on CPU time needs a POSIX system.
"""

import argparse
import signal
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from adapting_draws import neuron
from adapting_runs import block_rates
from trust import out_of_time

import lowrank_lif as ll

BLOCK, BLOCKS = 30.0, 20  # seconds, and their number after a first one that is left out
LONGER = 30  # times as long are the runs that decide a disagreement
TOL, PATIENCE = 1e-3, 30.0


def simulated(seed, block=BLOCK):
    """Return the rates in successive blocks, from its lowest rest and from its fastest firing."""
    population = neuron(int(seed))
    cell, own = population.neurons[0], population.neurons[0].adaptation
    voltages = np.linspace(-60.0 if cell.v_min is None else cell.v_min, cell.v_th, 1000)
    pulls = own.coupling * (voltages - cell.v_rest)
    rest = np.argmin(np.maximum(cell._drift(voltages) - pulls, 0.0))
    least = pulls[voltages >= cell.v_reset].min() + min(own.jump, 0.0) * own.tau / cell.t_ref
    starts = {"low": (voltages[rest], pulls[rest]), "high": (cell.v_reset, least)}
    return {
        name: block_rates(population, *start, block * (BLOCKS + 1), BLOCKS + 1, [int(seed), k])[1:]
        for k, (name, start) in enumerate(starts.items())
    }


def solved(seed):
    signal.signal(signal.SIGPROF, out_of_time)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    rate = np.nan
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ll.AccuracyWarning)
            rate = float(ll.solve(neuron(int(seed)), TOL).rates[0])
        outcome = "warned" if any(x.category is ll.AccuracyWarning for x in caught) else "answered"
    except TimeoutError:
        outcome = "out of time"
    except (ValueError, ll.AccuracyError) as error:
        reasons = ("two stable states", "wanders off")
        outcome = next((reason for reason in reasons if reason in str(error)), "refused otherwise")
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return {"outcome": outcome, "rate": rate}


def agrees(rate, blocks, block=BLOCK):
    """Allow four standard errors, at least those of Poisson spikes if they are few, and `TOL`."""
    seconds = block * len(blocks)
    few = np.sqrt(min(rate * seconds + 1, 100.0)) / seconds
    error = max(blocks.std(ddof=1) / np.sqrt(len(blocks)), few)
    return abs(rate - blocks.mean()) <= 4 * error + TOL * rate


def behaviour(low, high):
    """Say what the simulations show."""
    both = np.append(low, high)
    if np.isnan(both).any():
        return "wanders off"
    # Blocks of one state differ by less than this, even if its spikes come in bursts.
    if both.max() <= 2 * both.min() + 5.0:
        return "one state"
    return "two states" if low[-1] < 0.5 * high[-1] - 2.5 and low.max() < high.min() else "switches"


def verdict(seed, low, high, outcome, rate):
    if outcome != "answered":
        return outcome
    # Where it switches, the runs may have left one state for good.
    late = np.append(low[-BLOCKS // 4 :], high[-BLOCKS // 4 :])
    is_right = agrees(rate, np.append(low, high))
    is_right |= behaviour(low, high) == "switches" and agrees(rate, late)
    if is_right and behaviour(low, high) != "two states":
        return "right"
    # Ten minutes can miss the rare, long bursts that make up much of a low rate.
    longer = np.concatenate(list(simulated(seed, LONGER * BLOCK).values()))
    return "right in hours" if agrees(rate, longer, LONGER * BLOCK) else "WRONG"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(200, 400), metavar=("FIRST", "END"))
    arguments = parser.parse_args()
    grid, folder = {"seed": list(range(*arguments.seeds))}, Path("output/adapting")
    runs, results = (ll.sweep(x, grid, store=folder / x.__name__) for x in (simulated, solved))
    counts = Counter()
    for seed in grid["seed"]:
        low, high = (runs[name].sel(seed=seed).values for name in ("low", "high"))
        outcome, rate = (results[name].sel(seed=seed).item() for name in ("outcome", "rate"))
        counts[key := (behaviour(low, high), verdict(seed, low, high, outcome, rate))] += 1
        if key[1] not in ("right", key[0]) and key != ("two states", "two stable states"):
            print(f"seed {seed}: {key}; {rate:.5g} Hz for {low.mean():.5g} and {high.mean():.5g}")
    for (shown, found), count in sorted(counts.items()):
        print(f"{shown:12} {found:18} {count:4}")
