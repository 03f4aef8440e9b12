"""A compiled simulator of one adapting neuron, which starts wherever it is told to."""

import numba
import numpy as np
from adapting_draws import Polynomial

import lowrank_lif as ll

GONE = -1e4  # mV; a voltage below this has wandered off


def _drift(cell):
    """Return a, b, c, delta_t and v_t of ``a + b·V + c·V² + delta_t·exp((V − v_t) / delta_t)``."""
    if isinstance(cell, ll.QIF):
        a, b, c = np.array([cell.v_rest * cell.v_t, -cell.v_rest - cell.v_t, 1.0])
        own = Polynomial(*(x / (cell.v_t - cell.v_rest) for x in (a, b, c)))
    else:
        own = cell.drift if isinstance(cell, ll.Neuron) else Polynomial(cell.v_rest, -1.0, 0.0)
    exponential = (cell.delta_t, cell.v_t) if isinstance(cell, ll.EIF) else (0.0, 0.0)
    return own.a + cell.drive, own.b, own.c, *exponential


def block_rates(population, voltage, adaptation, seconds, blocks, seed):
    """Return the rates (Hz) in successive blocks of a run from a start (mV); NaN once gone."""
    cell, dt, rng = population.neurons[0], population.dt, np.random.default_rng(seed)
    own, floor = cell.adaptation, -np.inf if cell.v_min is None else cell.v_min
    equations = (*_drift(cell), cell.tau_m, own.tau, own.coupling, cell.v_rest, cell.v_th)
    spiking = (cell.v_reset, own.jump, round(cell.t_ref / dt), floor)
    steps, state, found = round(1000 * seconds / blocks / dt), (voltage, adaptation, 0), []
    for _ in range(blocks):
        jumps = np.zeros(steps)
        for source in population.sources:
            if isinstance(source, ll.WhiteNoise):
                jumps += source.sigma * np.sqrt(dt / cell.tau_m) * rng.standard_normal(steps)
            else:
                jumps += source.weight * rng.poisson(source.rate * dt / 1000, steps)
        count, state = _run(jumps, state, equations, spiking, dt)
        found.append(count * blocks / seconds if state[0] > GONE else np.nan)
    return np.array(found)


@numba.njit
def _slopes(v, w, equations):
    a, b, c, delta_t, v_t, tau_m, tau, coupling, v_rest, v_th = equations
    drift = a + v * (b + v * c)
    if delta_t:
        drift += delta_t * np.exp(min((v - v_t) / delta_t, 50.0))
    return (drift - w) / tau_m, (coupling * (min(v, v_th) - v_rest) - w) / tau


@numba.njit
def _drifted(v, w, equations, dt):
    """Take Runge–Kutta steps that move the voltage by half a millivolt at most."""
    left, v_th = dt, equations[-1]
    while left > 0:
        a, p = _slopes(v, w, equations)
        if v > v_th + 20:  # No jump brings it back.
            return v, w + left * p
        h = min(left, 0.5 / (abs(a) + 1e-9))
        b, q = _slopes(v + h / 2 * a, w + h / 2 * p, equations)
        c, r = _slopes(v + h / 2 * b, w + h / 2 * q, equations)
        d, s = _slopes(v + h * c, w + h * r, equations)
        v, w, left = v + h / 6 * (a + 2 * (b + c) + d), w + h / 6 * (p + 2 * (q + r) + s), left - h
    return v, w


@numba.njit
def _run(jumps, state, equations, spiking, dt):
    (v, w, held), count = state, 0
    v_reset, jump, pause, floor = spiking
    tau, coupling, v_rest, v_th = equations[-4:]
    resting, decay = coupling * (v_reset - v_rest), np.exp(-dt / tau)
    for step in jumps:
        if v < GONE:
            break
        if held:
            w, held = resting + (w - resting) * decay, held - 1
            continue
        v, w = _drifted(v, w, equations, dt)
        v = max(v + step, floor)
        if v >= v_th:
            v, w, held, count = v_reset, w + jump, pause, count + 1
    return count, (v, w, held)
