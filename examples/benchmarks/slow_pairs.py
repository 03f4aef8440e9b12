"""How long the covariance of the slowest pairs takes, to an answer or a reason."""

import time
import warnings
from dataclasses import replace

from harness import CELL, forget, paper_neurons

import lowrank_lif as ll


def moments(mu, sigma, c, h):
    return ll.Population.from_moments([CELL] * 2, mu, sigma, c, h)


def on_a_drive(drive, rate, weight):
    sources = [ll.Poisson(rate / 2, weight, targets) for targets in ((0, 1), 0, 1)]
    return ll.Population([replace(CELL, drive=drive)] * 2, sources)


def nearly_periodic(sigma):
    pair = moments(0.0, sigma, 0.5, 0.01)
    return replace(pair, neurons=[replace(CELL, drive=25.0)] * 2)


PAIRS = {
    "nearly periodic, sigma 0.5 mV": nearly_periodic(0.5),
    "nearly periodic, sigma 0.1 mV": nearly_periodic(0.1),
    "c = 0.999, jumps of 0.1 mV": paper_neurons(c=0.999),
    "c = 0.999, jumps of 1 mV": moments(12.0, 5.0, 0.999, 1.0),
    "100 Hz of 2 mV on a drive below threshold": on_a_drive(13.0, 100.0, 2.0),
    "100 Hz of −1 mV on a drive above threshold": on_a_drive(20.0, 100.0, -1.0),
}

if __name__ == "__main__":
    for name, pair in PAIRS.items():
        forget()
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                ll.solve(pair).covariance(0, 1, 50.0)
                outcome = " ".join(str(each.message) for each in caught) or "It meets tol."
            except (ll.AccuracyError, MemoryError) as error:
                outcome = f"Refused: {error}"
        print(f"{name}: {time.process_time() - start:.0f} s. {outcome}", flush=True)
