"""All count correlations of 300 neurons, in six groups of rising drive."""

from pathlib import Path

import numpy as np

import lowrank_lif as ll

cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
mu = np.repeat(np.linspace(6.0, 16.0, 6), 50)
state = ll.solve(ll.Population.from_moments([cell] * len(mu), mu=mu, sigma=5.0, c=0.5))

matrix = state.correlation_matrix()
for first in range(0, len(mu), 50):
    print(f"{state.rates[first]:5.1f} Hz: correlation {matrix.values[first, first + 1]:.4f}")
Path("output").mkdir(exist_ok=True)
matrix.plot().figure.savefig("output/correlation_matrix.png", dpi=110)
