"""Rates and voltages of a pair while a shared stimulus comes and goes."""

from pathlib import Path

import matplotlib.pyplot as plt

import lowrank_lif as ll

cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
rest = ll.Population.from_moments([cell] * 2, mu=8.0, sigma=4.0, c=0.1)
stimulus = ll.Population.from_moments([cell] * 2, mu=[16.0, 24.0], sigma=4.0, c=0.7)

pulse = ll.evolve([(rest, 10.0), (stimulus, 60.0), (rest, 50.0)], tol=3e-3)
released = ll.evolve([(stimulus, 80.0)], start=[12.0, 0.0], tol=3e-3)
print(pulse.rates)
print(pulse.joint(time=25.0))

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
pulse.rates.plot(axes[0, 0]).set(title="Stimulus from 10 to 70 ms")
released.rates.plot(axes[0, 1]).set(title="Stimulus, starting from 12 and 0 mV")
pulse.density(0, 1, time=10.0).plot(axes[1, 0]).set(title="At its onset")
pulse.density(0, 1, time=25.0).plot(axes[1, 1]).set(title="15 ms later")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/stimulus.png", dpi=110)
