"""Seeded pairs of neurons with filtered synapses or adaptation, for the accuracy study."""

import numpy as np
from scipy import stats

import lowrank_lif as ll

ONE_VARIABLE = ("exp", "exp", "conductance", "half", "adapting", "adex")
TWO_VARIABLES = ("two_taus", "alpha", "two_conductances", "both")


def _between(rng, low, high):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def _cell(rng, kind):
    tau = _between(rng, 0.3, 10.0)
    further = {}
    if kind not in ("adapting", "adex"):
        two = (tau, round(tau * rng.uniform(1.5, 3.0), 2))
        times = {"half": (0.0, tau), "two_taus": two, "two_conductances": two}
        further = {"tau_syn": times.get(kind, tau), "psc": "alpha" if kind == "alpha" else "exp"}
    if kind in ("adapting", "adex", "both"):
        coupling = rng.choice([0.0, round(rng.uniform(0.05, 0.5), 2)])
        further["adaptation"] = ll.Adaptation(
            _between(rng, 20, 300), _between(rng, 0.3, 4), coupling
        )
    common = {"tau_m": _between(rng, 8, 25), "t_ref": rng.choice([0.0, 1.0, 2.0]), "v_rest": -65.0}
    common["v_reset"] = round(rng.uniform(-66.0, -58.0), 1)
    if kind == "adex" or rng.random() < 0.15:
        return ll.EIF(v_t=-53.0, delta_t=_between(rng, 1.2, 3), v_th=-42.0, **common, **further)
    return ll.LIF(v_th=-50.0, **common, **further)


def pair(seed, kinds=ONE_VARIABLE):
    """Return a kind and a pair: jumps of 0.1 to 3 mV, c of 0.1 to 0.7, a third of them unequal."""
    rng = np.random.default_rng(seed)
    kind = kinds[seed % len(kinds)]
    cell = _cell(rng, kind)
    cells = [cell, _cell(rng, kind) if rng.random() < 1 / 3 else cell]
    h, g, c = _between(rng, 0.1, 3.0), rng.uniform(1.0, 3.0), rng.uniform(0.1, 0.7)
    mu = rng.uniform(10.0, 18.0) + 4.0 * (kind in ("adapting", "adex", "both"))
    variance = max(rng.uniform(3.0, 7.0) ** 2, 1.1 * h * mu)
    inhibition = 1000 * (variance - h * mu) / (cell.tau_m * g * (g + 1) * h**2)
    excitation = 1000 * mu / (cell.tau_m * h) + g * inhibition
    weight = rng.choice([h, h, stats.gamma(4, scale=h / 4)])
    events = [(excitation, weight, None), (inhibition, -g * h, None)]
    if kind == "conductance":
        events = [(1000 * mu / (cell.tau_m * h), h / 55, 0.0)]
    if kind == "two_conductances":
        events = [(excitation, h / 55, 0.0), (inhibition, g * h / 25, -80.0)]
    sources = [
        ll.Poisson(share * rate, weight, targets, reversal)
        for rate, weight, reversal in events
        for share, targets in ((c, (0, 1)), (1 - c, 0), (1 - c, 1))
    ]
    return kind, ll.Population(cells, sources)
