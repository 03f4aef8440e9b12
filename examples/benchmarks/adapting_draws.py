"""Seeded adapting neurons of every voltage model, with jumps and couplings of both signs."""

from typing import NamedTuple

import numpy as np

import lowrank_lif as ll

KINDS = ("LIF", "EIF", "QIF", "Neuron")


class Polynomial(NamedTuple):
    """A drift ``a + b·V + c·V²`` (mV), to which an `EIF` adds its exponential."""

    a: float
    b: float
    c: float

    def __call__(self, v):
        return self.a + v * (self.b + v * self.c)


def _between(rng, low, high):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def _uniform(rng, low, high):
    return round(float(rng.uniform(low, high)), 2)


def _adaptation(rng, tau_m):
    tau = _between(rng, 10.0, 500.0)
    if rng.random() < 0.5:
        jump = _between(rng, 0.2, 5.0)
    else:  # Near a gain of 1, what the spikes add keeps the firing going by itself.
        jump = -float(f"{_uniform(rng, 0.2, 1.8) * 15.0 * tau_m / tau:.3g}")
    coupling = rng.choice([0.0, _between(rng, 0.1, 3.0), -_between(rng, 0.1, 1.2)])
    return ll.Adaptation(tau, jump, float(coupling))


def neuron(seed):
    """Return one neuron with Poisson input, whose mean leaves it near the onset of firing."""
    rng = np.random.default_rng(seed)
    kind, tau_m = KINDS[seed % len(KINDS)], _between(rng, 8.0, 25.0)
    adaptation = _adaptation(rng, tau_m)
    common = {"tau_m": tau_m, "t_ref": float(rng.choice([1.0, 2.0, 4.0])), "adaptation": adaptation}
    sigma, h = _between(rng, 0.7, 6.0), _between(rng, 0.1, 1.0)
    # Each model starts to fire near the voltage `onset`, at a drive of about `rheobase`.
    onset, rheobase = {"QIF": (7.5, 3.75), "Neuron": (15.0, 7.5)}.get(kind, (15.0, 14.0))
    drive = rheobase + adaptation.coupling * onset + sigma * rng.uniform(-2.5, 1.0)
    common["drive"] = round(float(drive), 2)
    if kind == "LIF":
        cell = ll.LIF(v_th=15.0, v_reset=_uniform(rng, 0.0, 12.0), **common)
    elif kind == "EIF":
        shape = {"v_t": 15.0, "delta_t": _between(rng, 1.0, 3.0), "v_th": 30.0}
        cell = ll.EIF(v_rest=0.0, v_reset=_uniform(rng, 3.0, 19.0), **shape, **common)
    elif kind == "QIF":
        cell = ll.QIF(v_rest=0.0, v_t=15.0, v_th=35.0, v_reset=_uniform(rng, 0.0, 18.0), **common)
    else:
        drift = Polynomial(0.0, -0.5, 0.0) if rng.random() < 0.5 else Polynomial(-7.5, 0.0, 0.0)
        cell = ll.Neuron(drift, v_th=15.0, v_reset=_uniform(rng, 0.0, 10.0), v_min=-15.0, **common)
    rate = 1000 * sigma**2 / (2 * tau_m * h**2)
    return ll.Population(cell, [ll.Poisson(rate, h, 0), ll.Poisson(rate, -h, 0)])
