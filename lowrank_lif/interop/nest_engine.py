"""The NEST engine: from a population to a network, and back to spikes."""

import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array, csgraph

from .._optional import require
from .._progress import progress_bar
from ..model.amplitudes import Discrete
from ..model.exchange.nest_parameters import TICS_PER_MS
from ..model.neurons import refractory_steps
from ..model.population import Population
from ..model.synapses import Synapse
from ..model.variables import signs
from ..reference.estimators.recording import Recording
from ..reference.simulator.inputs import is_active
from ..reference.simulator.simulation import Samples, Simulation, samples_per_trial
from . import nest_process
from .nest_models import NestNeuron

# The delays of sources only shift the input, and NEST is fastest if its shortest delay is long.
_DELAY_STEPS = 1000


def describe(population: Population) -> dict[str, object]:
    """The network in NEST's terms, or a ValueError that lists what NEST cannot express."""
    if find_spec("nest") is None:
        require("nest", "nest")
    dt = population.dt
    inputs: list[set[tuple[float, float | None]]] = [set() for _ in population.neurons]
    for source in filter(is_active, population._event_sources.values()):
        for target, weight in zip(source.targets, source._weights, strict=True):
            if weight:
                inputs[target] |= {
                    (np.sign(weight) * x, source.reversal) for x in signs(source._amplitude)
                }
    for synapse in population._active_synapses:
        inputs[synapse.post].add((np.sign(synapse.weight), synapse.reversal))
    cells = [NestNeuron(*each, dt) for each in zip(population.neurons, inputs, strict=True)]
    if problems := _problems(population, cells):
        raise ValueError(
            f'engine="nest" cannot express this population: {"; ".join(problems)}. '
            'Use engine="numpy".'
        )
    delay, shifts = _timing(population._active_synapses, len(cells), dt)
    neurons = [
        {"model": cell.model, "parameters": cell.parameters, "shift": shift}
        for cell, shift in zip(cells, shifts, strict=True)
    ]
    sources = []
    for source in filter(is_active, population._event_sources.values()):
        # Events sorted by their amplitude form independent Poisson processes.
        law = source._amplitude if isinstance(source._amplitude, Discrete) else Discrete([1], [1])
        sources += [
            {
                "rate": source.rate * probability,
                "p_copy": source._p_copy,
                "targets": source.targets,
                "weights": [
                    cells[k].weight(amplitude * weight, source.reversal)
                    for k, weight in zip(source.targets, source._weights, strict=True)
                ],
            }
            for amplitude, probability in zip(law.amplitudes, law.probabilities, strict=True)
        ]
    synapses = [
        (x.pre, x.post, cells[x.post].weight(x.weight, x.reversal), x._steps(dt))
        for x in population._active_synapses
    ]
    return {"dt": dt, "delay": delay, "neurons": neurons, "sources": sources, "synapses": synapses}


def _timing(synapses: list[Synapse], size: int, dt: float) -> tuple[int, list[int]]:
    """The shortest delay in NEST, and how far each neuron runs behind the others there, in steps.

    If a neuron runs behind, all its input takes that much longer. So only loops keep delays short.
    """
    ends = np.array([(x.pre, x.post) for x in synapses], dtype=np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(synapses)), tuple(ends)), shape=(size, size))
    _, loop = csgraph.connected_components(graph, connection="strong")
    steps = np.array([x._steps(dt) for x in synapses], dtype=np.int64)
    delay = steps[loop[ends[0]] == loop[ends[1]]].min(initial=_DELAY_STEPS)
    shifts = np.zeros(size, dtype=np.int64)
    while np.any((needed := shifts[ends[0]] + delay - steps) > shifts[ends[1]]):
        np.maximum.at(shifts, ends[1], needed)
    return int(delay), shifts.tolist()


def _problems(population: Population, cells: list[NestNeuron]) -> list[str]:
    problems = [f"neurons[{i}] {own}" for i, cell in enumerate(cells) for own in cell.problems]
    problems += [f"sources[{i}] is white noise" for i in population._white_noise]
    for i, source in population._event_sources.items():
        if source.reversal is not None and not all(cells[k].model for k in source.targets):
            problems.append(f"sources[{i}] has conductance jumps, which need a LIF with tau_syn")
        if not isinstance(source._amplitude, Discrete | None):
            problems.append(f"sources[{i}] draws amplitudes that are not from a Discrete table")
    for i, synapse in enumerate(population.synapses):
        if synapse.weight and synapse.reversal is not None and not cells[synapse.post].model:
            problems.append(f"synapses[{i}] has conductance jumps, which need a LIF with tau_syn")
    tics = population.dt * TICS_PER_MS
    if abs(tics - round(tics)) > 1e-9 * tics:
        problems.append(f"dt={population.dt} ms is not a multiple of NEST's tic, 0.001 ms")
    return problems


def execute(network: dict[str, object], **settings: int) -> dict[str, np.ndarray]:
    """Run `nest_process` on the `network`, with `trials`, `steps`, `warm_up`, `stride`, `seed`."""
    paths = [os.fsdecode(path) for path in sys.path if isinstance(path, str | bytes | os.PathLike)]
    environment = {**os.environ, "PYNEST_QUIET": "1", "PYTHONPATH": os.pathsep.join(paths)}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps({**network, **settings}))
        command = [sys.executable, "-P", nest_process.__file__, folder]
        output = []
        with (
            subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
            ) as process,
            progress_bar(settings["steps"], "NEST") as advance,
        ):
            try:
                for line in process.stdout or ():
                    if line.startswith(nest_process.PROGRESS):
                        advance(int(float(line.split()[-1])))
                    else:
                        output.append(line)
            except BaseException:
                process.kill()
                raise
        if process.returncode:
            raise RuntimeError(f"NEST ended with {process.returncode}:\n{''.join(output[-20:])}")
        with np.load(Path(folder, "result.npz")) as result:
            return dict(result)


def run(
    population: Population, trials: int, steps: int, warm_up: int, rng: np.random.Generator
) -> Simulation:
    """Record `steps` steps of `trials` copies of the population, after `warm_up` steps."""
    stride = steps // samples_per_trial(population, trials, steps)
    seed = int(rng.integers(1, 2**31))
    found = execute(
        describe(population), trials=trials, steps=steps, warm_up=warm_up, stride=stride, seed=seed
    )
    count = len(population)
    trains: list[list[np.ndarray]] = [[] for _ in range(count)]
    voltages: list[list[np.ndarray]] = [[] for _ in range(count)]
    positions = []
    for cell in range(trials * count):
        trial, i = divmod(cell, count)
        spikes = np.sort(found["spike_steps"][found["spike_cells"] == cell])
        trains[i].append(trial * steps + spikes[(spikes >= 0) & (spikes < steps)])
        moments = found["sample_steps"]
        own = (found["sample_cells"] == cell) & (moments >= 0) & (moments < steps)
        moments = moments[own]
        pause = refractory_steps(population.neurons[i], population.dt)
        held = spikes.searchsorted(moments, "right") > spikes.searchsorted(moments - pause)
        voltages[i].append(np.where(held, np.nan, found["voltages"][own]))
        if i == 0:
            positions.append(trial * steps + moments)
    return Simulation(
        population,
        Recording(tuple(map(np.concatenate, trains)), trials, steps, population.dt),
        Samples(np.concatenate(positions), np.array([np.concatenate(v) for v in voltages])),
    )
