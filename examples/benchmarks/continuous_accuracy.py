"""Whether results in continuous time meet `tol`, on drawn neurons.

Under white noise and under exponential amplitudes, a `LIF` has closed forms. Other draws are
compared with the same at a tolerance five times as tight. One line a draw gives the true errors
over `tol`, and the last lines sum them up.
"""

import argparse
import time
import warnings
from collections import defaultdict

import continuous_draws
import mpmath
import numpy as np
from continuous_draws import draw_cell, draw_moments
from draws import log_uniform
from harness import forget
from scipy.integrate import quad

import lowrank_lif as ll

TOL = 1e-3
FREQUENCIES = np.array([1.0, 10.0, 40.0, 150.0, 500.0])


def white_noise_spectra(cell, mu, sigma):
    """Return power and susceptibility, as in Lindner & Schimansky-Geier (2001)."""
    rate, spread = ll.diffusion.rate(cell, mu, sigma), sigma / 2**0.5
    top, reset = (mpmath.mpf(mu - v) / spread for v in (cell.v_th, cell.v_reset))
    weight, found = mpmath.exp((reset**2 - top**2) / 4), []
    for radians in 2j * np.pi * FREQUENCIES / 1000:
        s = radians * cell.tau_m
        at_top, at_reset = mpmath.pcfd(s, top), weight * mpmath.pcfd(s, reset)
        below = at_top - np.exp(radians * cell.t_ref) * at_reset
        above = mpmath.pcfd(s - 1, top) - weight * mpmath.pcfd(s - 1, reset)
        power = (abs(at_top) ** 2 - abs(at_reset) ** 2) / abs(below) ** 2
        found.append([complex(power), complex(s / (s - 1) / spread * above / below).conjugate()])
    return rate * np.transpose(found)


def shot_noise_rate(cell, rates, means):
    """Return the rate under exponential amplitudes, as in Richardson & Swarbrick (2010)."""

    def integrand(s):
        moments = np.prod((1 - means * s) ** (rates * cell.tau_m / 1000))
        return moments * (np.exp(s * cell.v_th) / (1 - means[0] * s) - np.exp(s * cell.v_reset)) / s

    return 1000 / (cell.t_ref + cell.tau_m * quad(integrand, 0, 1 / means[0], limit=200)[0])


def white_noise(rng):
    cell = draw_cell(rng)
    mu, sigma = draw_moments(rng, cell)
    power, response = white_noise_spectra(cell, mu, sigma)
    # At this c the slope is right to a small part of tol.
    c = 1e-4
    return ll.Population.from_moments([cell] * 2, mu, sigma, c, h=0, dt=0), {
        "rate": (lambda x: x.rates[0], ll.diffusion.rate(cell, mu, sigma)),
        "cv": (lambda x: x.cv[0], ll.diffusion.cv(cell, mu, sigma)),
        "slope": (
            lambda x: x.correlation(0, 1) / c,
            ll.diffusion.correlation_slope(cell, mu, sigma),
        ),
        "power": (lambda x: x.spectrum(0, 0, FREQUENCIES), power),
        "susceptibility": (lambda x: x.susceptibility(0, FREQUENCIES), response),
    }


def shot_noise(rng):
    while True:
        cell, mean = draw_cell(rng), log_uniform(rng, 0.2, 5)
        means = np.array([mean, -mean * rng.uniform(0.5, 3)])
        rates = np.array([1, rng.choice([0, rng.uniform(0, 0.4)])]) * rng.uniform(5, 50)
        rates *= 1000 / cell.tau_m / mean
        if rates.sum() <= 2e4 and 0.01 < (rate := shot_noise_rate(cell, rates, means)) < 250:
            sources = [
                ll.Poisson(r, ll.Exponential(m), 0) for r, m in zip(rates, means, strict=True)
            ]
            return ll.Population([cell], sources, dt=0), {"rate": (lambda x: x.rates[0], rate)}


def pair(rng, kind):
    statistics = {
        "rate": lambda x: x.rates[0],
        "cv": lambda x: x.cv[0],
        "covariance": lambda x: x.covariance(0, 1, 30.0, bin_width=1.0),
        "intervals": lambda x: x.intervals(0, 200.0),
        "susceptibility": lambda x: x.susceptibility(0, FREQUENCIES),
    }
    return continuous_draws.pair(rng, kind), {k: (f, None) for k, f in statistics.items()}


KINDS = {
    "white_noise": white_noise,
    "shot_noise": shot_noise,
    "white_pair": lambda rng: pair(rng, "white"),
    "jump_pair": lambda rng: pair(rng, "jumps"),
    "mixed_pair": lambda rng: pair(rng, "mixed"),
}


def result(statistic, state):
    """Return the values, or NaN if they are refused; whether that was said; and the seconds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        try:
            values = np.asarray(statistic(state))
        except (ll.AccuracyError, MemoryError):
            return np.nan, True, time.perf_counter() - start
        return values, bool(caught), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS)[:3], help=", ".join(KINDS))
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(6000, 6020), metavar=("FIRST", "END")
    )
    options = parser.parse_args()
    for kind in options.kinds:
        table = defaultdict(list)
        for seed in range(*options.seeds):
            population, statistics = KINDS[kind](np.random.default_rng(seed))
            forget()
            state, tight, line = ll.solve(population, TOL), ll.solve(population, TOL / 5), []
            for name, (statistic, right) in statistics.items():
                values, warned, seconds = result(statistic, state)
                right, is_unsure, _ = (
                    result(statistic, tight) if right is None else (right, False, 0)
                )
                miss = np.abs(values - right).max() / np.abs(right).max() / TOL
                table[name].append((miss, warned, is_unsure, seconds))
                notes = " (warned)" * warned + " (the tighter one warned)" * is_unsure
                line.append(f"{name} {miss:.2f}{notes} in {seconds:.1f} s")
            print(f"{kind} {seed}: {', '.join(line)}", flush=True)
        for name, rows in table.items():
            misses, warned, is_unsure, seconds = np.transpose(rows)
            print(
                f"{kind}, {name}: of {len(rows)}, {warned.sum():.0f} warned; the others are within "
                f"{np.nanmax(misses * (1 - warned)):.2f} tol; {is_unsure.sum():.0f} judges "
                f"warned; median {np.median(seconds):.2f} s, at most {seconds.max():.1f} s"
            )


if __name__ == "__main__":
    main()
