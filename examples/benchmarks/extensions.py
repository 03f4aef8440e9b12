"""Time and memory of a pair whose input switches between up and down states, and of larger ones.

Each job runs in a process of its own, at the default tolerance unless it says otherwise.
"""

import json
from dataclasses import replace
from pathlib import Path

import harness
import numpy as np

import lowrank_lif as ll


def up_down(**changes):
    data = np.load(Path(__file__).parents[2] / "tests" / "data" / "up_down.npz")
    pair = ll.Switching.from_dict(
        {k: v for k, v in json.loads(str(data["case"])).items() if k != "dt"}
    )
    changed = [replace(x, neurons=[replace(x.neurons[0], **changes)] * 2) for x in pair.populations]
    return ll.Switching(changed, pair.rates)


def several(count):
    moments = (6.0, 4.0), (14.0, 5.0)
    each = [ll.Population.from_moments([harness.CELL] * count, *x, 0.3, h=0.25) for x in moments]
    return ll.Switching(each, [[0, 4.0], [2.5, 0]])


def covariance(switching):
    ll.solve(switching).covariance(0, 1, bin_width=1.0)


def third_cumulant(switching):
    ll.solve(switching).third_cumulant(0, 1, 2)


def joint(switching):
    ll.solve(switching, 1e-2).joint()


if __name__ == "__main__":
    for job, name, switching in (
        (covariance, "up_down", up_down()),
        (covariance, "up_down with tau_syn=2", up_down(tau_syn=2.0)),
        (third_cumulant, "three neurons", several(3)),
        (joint, "four neurons at tol=1e-2", several(4)),
    ):
        elapsed, memory = harness.in_new_process(job, switching)
        print(f"{job.__name__} of {name}: {elapsed:.2f} s, {memory:.0f} MB", flush=True)
