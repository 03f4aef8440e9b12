"""How much of the input's correlation reaches the spike counts, in three models at one rate."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import lowrank_lif as ll

RATE = 15.0  # Hz
COMMON = {"tau_m": 15.0, "v_rest": -70.0, "v_reset": -65.0, "t_ref": 2.0}
LEAKY = ll.LIF(v_th=-52.0, **COMMON)
EXPONENTIAL = ll.EIF(v_t=-55.0, delta_t=2.0, v_th=-30.0, **COMMON)
# For each model: the neuron, then the weight and reversal of excitation and of inhibition.
MODELS = {
    "LIF": (LEAKY, (0.2, None), (-0.2, None)),
    "EIF": (EXPONENTIAL, (0.2, None), (-0.2, None)),
    "LIF with conductances": (LEAKY, (0.2 / 55, 0.0), (0.2 / 25, -80.0)),
}


def pair(model, excitation, c):
    """Two neurons that share a part c of their excitation (Hz) and of 20 kHz of inhibition."""
    cell, *synapses = model
    sources = [
        ll.Poisson(share * rate, weight, targets, reversal)
        for rate, (weight, reversal) in zip((excitation, 20_000.0), synapses, strict=True)
        for share, targets in ((c, (0, 1)), (1 - c, 0), (1 - c, 1))
    ]
    return ll.Population([cell, cell], sources)


def excess_rate(excitation, model):
    return ll.solve(pair(model, excitation, 0.0), tol=1e-2).rates[0] - RATE


figure, ax = plt.subplots(figsize=(5, 4.5), layout="constrained")
ax.plot([0, 1], [0, 1], ":", color="grey", label="equal to the input's")
inputs = np.array([0.0, 0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 1.0])
for name, model in MODELS.items():
    excitation = brentq(excess_rate, 20_000.0, 30_000.0, args=(model,), xtol=5.0)
    states = [ll.solve(pair(model, excitation, c), tol=1e-2) for c in inputs]
    outputs = [state.correlation(0, 1) for state in states]
    rate, cv = states[0].rates[0], states[0].cv[0]
    print(f"{name}: {rate:.1f} Hz, CV {cv:.2f}, correlation {outputs[3]:.3f} at c = {inputs[3]}")
    ax.plot(inputs, outputs, "o-", markersize=3, label=name)
ax.set(xlabel="input correlation c", ylabel="count correlation", title=f"All at {RATE:g} Hz")
ax.legend()

path = Path("output/correlation_transfer.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"figure saved as {path}")
