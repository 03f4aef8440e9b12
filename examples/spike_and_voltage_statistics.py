"""What one would take from a simulation of a pair: counts, intervals, spectra and voltages."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lowrank_lif as ll

cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
state = ll.solve(ll.Population.from_moments([cell] * 2, mu=[12.0, 18.0], sigma=5.0, c=0.6), 3e-3)

for window in (1.0, 10.0, 100.0, None):
    name = f"{window:g} ms" if window else "long"
    correlation, fano = state.correlation(0, 1, window), state.fano_factor(0, window)
    print(f"window {name:>6}: count correlation {correlation:.3f}, Fano factor {fano:.3f}")
mean, variance = state.voltage_moment(0), state.voltage_moment(0, 0, central=True)
print(f"voltage: mean {mean:.2f} mV, variance {variance:.2f} mV²")
print(f"voltage correlation {state.voltage_correlation(0, 1):.3f}")

frequencies = np.geomspace(1.0, 2000.0, 150)
figure, axes = plt.subplots(4, 2, figsize=(9, 11), layout="constrained")
results = {
    "Intervals of neuron 0": state.intervals(0),
    "Power of neuron 1": state.spectrum(1, 1, frequencies),
    "Cross spectrum": state.spectrum(0, 1, frequencies),
    "Coherence": state.coherence(0, 1, frequencies),
    "Rate of neuron 0 around a spike of 1": state.conditional_rate(0, 1, max_lag=40.0),
    "Voltage of neuron 0 when 1 fires": state.density(0, given=1),
    "Distribution of one voltage": state.cumulative(0),
    "Distribution of both": state.cumulative(0, 1),
}
for (title, result), ax in zip(results.items(), axes.flat, strict=True):
    result.plot(ax).set(title=title)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/spike_and_voltage_statistics.png", dpi=110)
