"""Two neurons that share 90 % of their input: the pair of Deniz & Rotter, beside NEST."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lowrank_lif as ll

cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
pair = ll.Population.from_moments([cell, cell], mu=12.0, sigma=5.0, c=0.9, h=0.1, dt=0.1)
state = ll.solve(pair)

covariance = state.covariance(0, 1, max_lag=20.0)
correlation = state.correlation(0, 1)
print(f"rate               {state.rates[0]:.3f} ± {state.rates_error[0]:.3f} Hz")
print(f"CV                 {state.cv[0]:.4f}")
print(f"count correlation  {correlation:.4f} ± {correlation.error:.4f}")
print(f"covariance peak    {covariance.values.max():.0f} ± {covariance.error:.0f} Hz²")
print(f"synchrony          {covariance.synchrony:.3f} Hz")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
state.density(0, 1).plot(left)
left.set(title="Joint voltage density", xlim=(-5, 15), ylim=(-5, 15))

nest = np.load(Path(__file__).parent.parent / "tests" / "data" / "pair_c09.npz")
covariance.plot(right, label="lowrank_lif")
label = f"NEST, {nest['nest_seconds']:.0f} s"
right.plot(nest["lags"], nest["nest_covariance_01"], "k.", markersize=3, label=label)
right.set(title="Spike covariance", xlim=(-10, 10))
right.legend(loc="upper left")

path = Path("output/pair.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"figure saved as    {path}")
