"""How filtered synapses and adaptation change correlation transfer, with NEST's points on top.

Each neuron's mean input is set so that it fires at the same rate. It needs the extra `nest`.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import lowrank_lif as ll

RATE, TOL, WINDOW, C = 20.0, 1e-2, 10.0, 0.6  # Hz, relative, ms, input correlation
PLAIN = ll.LIF(tau_m=10.0, v_th=15.0, v_reset=0.0, t_ref=2.0)
COLUMNS = {
    "Filtered synapses": {f"tau_syn {x:g} ms": replace(PLAIN, tau_syn=x) for x in (0.0, 2.0, 8.0)},
    "Adaptation (tau 100 ms)": {
        f"jump {x:g} mV": replace(PLAIN, adaptation=ll.Adaptation(100.0, x) if x else None)
        for x in (0.0, 2.0, 8.0)
    },
}
INPUTS, SIMULATED_INPUTS = [0.0, 0.2, 0.4, C, 0.7, 0.8], [0.3, C]
WINDOWS, SIMULATED_WINDOWS = np.geomspace(1.0, 1000.0, 16).round(1), [2.0, 10.0, 50.0, 250.0]


def pair(cell, mu, c):
    return ll.Population.from_moments([replace(cell, drive=mu)] * 2, 0.0, sigma=6.0, c=c, h=0.3)


def draw(by_input, by_window, name, cell, seconds):
    mu = brentq(lambda x: ll.solve(pair(cell, x, 0.0), TOL).rates[0] - RATE, 8.0, 30.0, xtol=0.01)
    states = {c: ll.solve(pair(cell, mu, c), TOL) for c in INPUTS}
    outputs = [state.correlation(0, 1, window=WINDOW) for state in states.values()]
    (line,) = by_input.plot(INPUTS, outputs, label=name)
    by_window.plot(WINDOWS, [states[C].correlation(0, 1, window=x) for x in WINDOWS])

    runs = {
        c: ll.simulate(pair(cell, mu, c), 1000 * seconds, seed=1, engine="nest", warm_up=500.0)
        for c in SIMULATED_INPUTS
    }
    for ax, places, seen in (
        (by_input, SIMULATED_INPUTS, [run.correlation(0, 1, WINDOW) for run in runs.values()]),
        (by_window, SIMULATED_WINDOWS, [runs[C].correlation(0, 1, x) for x in SIMULATED_WINDOWS]),
    ):
        ax.errorbar(places, seen, [x.error for x in seen], fmt="o", ms=4, color=line.get_color())
    print(f"{name}: drive {mu:.1f} mV, correlation {outputs[3]:.3f} in {WINDOW:g} ms at c = {C}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=200.0, help="of each run in NEST")
    names = [name for cells in COLUMNS.values() for name in cells]
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="curves to draw")
    options = parser.parse_args()
    figure, axes = plt.subplots(2, 2, figsize=(8.5, 6.5), sharey="row", layout="constrained")
    for (title, cells), (by_input, by_window) in zip(COLUMNS.items(), axes.T, strict=True):
        for name, cell in cells.items():
            if name in options.only:
                draw(by_input, by_window, name, cell, options.seconds)
        by_input.plot([], [], "o", ms=4, color="grey", label="NEST")
        by_input.set(title=f"{title}, at {RATE:g} Hz", xlabel="input correlation c")
        by_input.legend()
        by_window.set(xlabel="counting window (ms)", xscale="log")
    axes[0, 0].set_ylabel(f"count correlation in {WINDOW:g} ms")
    axes[1, 0].set_ylabel(f"count correlation at c = {C}")
    path = Path("output/synapses_and_adaptation.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"figure saved as {path}")


if __name__ == "__main__":
    main()
