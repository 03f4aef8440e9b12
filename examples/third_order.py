"""Third and fourth moments of three neurons whose sources overlap."""

from pathlib import Path

import matplotlib.pyplot as plt

import lowrank_lif as ll

cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
sources = [ll.Poisson(3000.0, 0.35, i) for i in range(3)]
sources += [ll.Poisson(1200.0, -0.45, i) for i in range(3)]
sources += [ll.Poisson(300.0, 0.6, targets) for targets in [(0, 1, 2), (0, 1), (1, 2)]]
state = ll.solve(ll.Population([cell] * 3, sources), tol=1e-2)

counts = state.count_cumulant(0, 1, 2)
fourth = state.moment(0, 1, 2, 0, times=[0.0, 0.5, 1.0, 30.0])
print(f"third cumulant of counts  {counts:.5f} ± {counts.error:.1g} Hz")
print(f"a fourth moment           {fourth:.4g} ± {fourth.error:.2g} Hz⁴")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
state.third_moment(0, 1, 2, max_lag=10.0).plot(axes[0]).set(title="Moment of 0, 1 and 2")
state.third_cumulant(0, 1, 2, max_lag=10.0).plot(axes[1]).set(title="Cumulant of 0, 1 and 2")
state.third_cumulant(0, 0, 1, max_lag=40.0).plot(axes[2]).set(title="Cumulant of 0, 0 and 1")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/third_order.png", dpi=110)
