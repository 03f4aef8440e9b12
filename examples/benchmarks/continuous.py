"""Time of continuous time, of linear response, and of a fit."""

from dataclasses import replace

import numpy as np
from fit_coverage import START, TRUTH, build, measure
from harness import CELL, seconds

import lowrank_lif as ll

FREQUENCIES = np.geomspace(1.0, 1000.0, 200)


def state(h, dt, c=0.9, **others):
    return ll.solve(ll.Population.from_moments([replace(CELL, **others)] * 2, 12, 5, c, h, dt=dt))


def covariance(*arguments, **others):
    return lambda: state(*arguments, **others).covariance(0, 1, 50.0, bin_width=1.0)


def response(*arguments, **others):
    return lambda: state(*arguments, **others).susceptibility(0, FREQUENCIES)


def fit(h, dt):
    data = ll.simulate(build(**TRUTH, h=h), 3e5, seed=1)
    return lambda: ll.fit(lambda **x: build(**x, h=h, dt=dt), measure, data, START)


def main():
    adaptation = ll.Adaptation(100.0, 2.0)
    jobs = {
        "rate, white noise, dt=0": lambda: state(0, 0).rates,
        "rate, 20 kHz of jumps, dt=0": lambda: state(0.289, 0).rates,
        "covariance, white noise, dt=0": covariance(0, 0),
        "covariance, white noise, dt=0, c=0.5": covariance(0, 0, 0.5),
        "covariance, 20 kHz of jumps, dt=0, c=0.5": covariance(0.289, 0, 0.5),
        "covariance, filtered noise, dt=0, c=0.5": covariance(0, 0, 0.5, tau_syn=2.0),
        "susceptibility, white noise, dt=0": response(0, 0),
        "susceptibility, jumps of 0.1 mV, dt=0.1": response(0.1, 0.1),
        "susceptibility, exponential current, dt=0.1": response(0.1, 0.1, tau_syn=2.0),
        "susceptibility, adaptation, dt=0.1": response(0.1, 0.1, adaptation=adaptation),
        "fit, jumps of 0.1 mV, dt=0.1": fit(0.1, 0.1),
        "fit, white noise, dt=0.1": fit(0, 0.1),
        "fit, white noise, dt=0": fit(0, 0),
    }
    for name, job in jobs.items():
        print(f"{name}: {seconds(job, 3)[0]:.2f} s", flush=True)


if __name__ == "__main__":
    main()
