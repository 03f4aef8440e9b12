"""What it costs to simulate a population: in NEST, and in a compiled direct simulator.

Costs are wall seconds per simulated second on one core, without set-up or compilation.
Run this file to see both for the paper's pair.
"""

import time

import numba
import numpy as np

import lowrank_lif as ll
from lowrank_lif.interop import nest_engine
from lowrank_lif.model.neurons import refractory_steps
from lowrank_lif.reference.simulator.inputs import Input

WARM_UP = 1000.0  # ms
STEPS_AT_ONCE = 1024


def nest_cost(population, seconds):
    """NEST's cost, with long delays, shared input through parrots, and only spikes recorded."""
    steps = round(1000 * seconds / population.dt)
    network = nest_engine.describe(population)
    result = nest_engine.execute(network, trials=1, steps=steps, warm_up=0, stride=steps, seed=1)
    return float(result["cost"])


def compiled_cost(population, seconds):
    """The compiled simulator's cost."""
    return compiled_run(population, seconds)[0]


def compiled_run(population, seconds, seed=1):
    """The compiled simulator's cost, and its spikes as ``ll.SpikeTrains``."""
    cells, dt = population.neurons, population.dt
    origins = np.array([cell.v_rest + cell.drive for cell in cells])
    inputs = Input(population, origins)
    plain = all(isinstance(cell, ll.LIF) and cell.v_min is None for cell in cells)
    if not plain or inputs.eventwise or inputs.has_conductances or not inputs.tables:
        raise ValueError("This takes LIF neurons without a floor, under fixed current jumps.")

    tables = [table for _, table in inputs.tables]
    scales = np.zeros((len(tables), len(cells)))
    for row, (route, _) in zip(scales, inputs.tables, strict=True):
        row[list(route.targets)] = route.scales
    model = (
        tuple(
            (np.exp(-dt / c.tau_m), c.v_th - origin, c.v_reset - origin, refractory_steps(c, dt))
            for c, origin in zip(cells, origins, strict=True)
        ),
        scales,
        np.array([16 - table.bits for table in tables], dtype=np.uint16),
        tuple(table.slots for table in tables),
        tuple(table.values for table in tables),
        tuple(table.left_over for table in tables),
    )
    skipped, steps = round(WARM_UP / dt), round(1000 * seconds / dt)
    state = np.random.SFC64(seed).state["state"]["state"]
    _simulate(1, state.copy(), *model)
    began = time.perf_counter()
    spikes = _simulate(skipped + steps, state, *model)
    cost = (time.perf_counter() - began) / ((skipped + steps) * dt / 1000)

    step, neuron = np.divmod(spikes, len(cells))
    trains = [
        (step[(neuron == i) & (step >= skipped) & (step < skipped + steps)] - skipped) * dt
        for i in range(len(cells))
    ]
    return cost, ll.SpikeTrains(trains, dt=dt, t_stop=steps * dt)


@numba.njit
def _fill(words, state):
    """Random words from the SFC64 generator."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    for k in range(len(words)):
        word = a + b + counter
        counter += np.uint64(1)
        a, b = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
        c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
        words[k] = word
    state[0], state[1], state[2], state[3] = a, b, c, counter


@numba.njit(fastmath=True)
def _draw(drawn, words, spare, state, shift, slots, values, left_over):
    """One table look-up a step, four to a random word; the rare slots left over draw again."""
    _fill(words, state)
    quarters = words.view(np.uint16)
    for k in range(len(drawn)):
        slot = np.uint64(quarters[k] >> shift)
        if slot < len(slots):
            drawn[k] = slots[slot]
        else:
            _fill(spare, state)
            level = (spare[0] >> np.uint64(11)) * 2.0**-53 * left_over[-1]
            drawn[k] = values[np.searchsorted(left_over, level)]


@numba.njit(fastmath=True)
def _step(v, skip, jumps, fired, cell):
    """Take one neuron through `jumps`. Return its voltage, steps still to skip, and spike count."""
    decay, threshold, reset, pause = cell
    k, found = skip, 0
    while k < len(jumps):
        v = v * decay + jumps[np.uint64(k)]
        if v >= threshold:
            fired[found] = k
            found += 1
            v = reset
            k += pause
        k += 1
    return v, k - len(jumps), found


@numba.njit(fastmath=True)
def _simulate(steps, state, cells, scales, shifts, slots, values, rest):
    """Spikes as ``step * neurons + neuron``."""
    count = len(cells)
    v, skip = np.array([cell[2] for cell in cells]), np.zeros(count, np.int64)
    fired = np.empty(STEPS_AT_ONCE, np.int64)
    words, spare = np.empty(STEPS_AT_ONCE // 4, np.uint64), np.empty(1, np.uint64)
    drawn, jumps = np.empty(STEPS_AT_ONCE), np.empty((count, STEPS_AT_ONCE))
    spikes = []
    for first in range(0, steps, STEPS_AT_ONCE):
        jumps[:] = 0.0
        for t in range(len(slots)):
            _draw(drawn, words, spare, state, shifts[t], slots[t], values[t], rest[t])
            for i in range(count):
                scale, row = scales[t, i], jumps[i]
                if scale != 0:
                    for k in range(STEPS_AT_ONCE):
                        row[k] += scale * drawn[k]
        for i in range(count):
            v[i], skip[i], found = _step(v[i], skip[i], jumps[i], fired, cells[i])
            for k in range(found):
                spikes.append((first + fired[k]) * count + i)
    return np.array(spikes)


if __name__ == "__main__":
    cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
    pair = ll.Population.from_moments([cell, cell], mu=12.0, sigma=5.0, c=0.9)
    slow = nest_cost(pair, 100)
    fast, trains = compiled_run(pair, 20_000)
    print(f"NEST      {1000 * slow:.3g} ms per simulated second")
    print(f"compiled  {1000 * fast:.3g} ms per simulated second ({slow / fast:.0f} times faster)")
    print(f"its rates {trains.rates.round(3)} ± {trains.rates_error.round(3)} Hz")
