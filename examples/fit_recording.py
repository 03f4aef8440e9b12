"""What input explains these spikes? A fit of mu, sigma and c to five minutes of two neurons."""

from pathlib import Path

import lowrank_lif as ll

CELL = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
TRUTH = {"mu": 12.0, "sigma": 5.0, "c": 0.4}


def build(mu, sigma, c):
    return ll.Population.from_moments([CELL, CELL], mu, sigma, c, h=0, dt=0.1)


def measure(side):
    """A state and spike trains have the same statistics, so this serves both."""
    covariance = side.covariance(0, 1, max_lag=40.0, bin_width=2.0)
    return {"rate (Hz)": side.rates, "CV": side.cv, "covariance": covariance}


recording = ll.simulate(build(**TRUTH), 300_000.0, seed=2)
fit = ll.fit(build, measure, recording, start={"mu": 8.0, "sigma": 8.0, "c": 0.1})
for name, value in fit.parameters.items():
    print(f"{name} = {value:.3f} ± {fit.errors[name]:.3f}, and in truth {TRUTH[name]:g}")
print(fit)

path = Path("output/fit_recording.png")
path.parent.mkdir(exist_ok=True)
fit.plot()[0].figure.savefig(path, dpi=110)
print(f"figure saved as {path}")
