"""A program written against a release, and what that release made of it.

With a checkout of a release on the path, ``python tests/release.py FOLDER`` records the names that
its manual shows, its results and its files. `test_release.py` holds today's library to each record.
This program uses public names alone, so that it outlasts any change of the layout. Its cases and
its sweep function are part of the records: add new ones, and never edit those that are here.
"""

import inspect
import json
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

import lowrank_lif as ll
from lowrank_lif import solve

CELL = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
EIF = ll.EIF(10.0, v_rest=-65.0, v_t=-53.0, delta_t=2.0, v_th=-40.0, v_reset=-60.0, t_ref=2.0)
QIF = ll.QIF(10.0, v_rest=0.0, v_t=10.0, v_th=25.0, v_reset=0.0, drive=1.0, v_min=-8.0)
GRID = {"mu": [10.0, 12.0], "c": [0.2, 0.5]}
# Bytecode, which identifies a sweep's function, differs between minor versions of Python.
STORE = "sweep_python_{}.{}".format(*sys.version_info)
COMPUTED = []
TOL, LOOSE = 1e-3, 1e-2
# Members that the manual does not show, though it has their words or operators for other things.
NOT_SHOWN = re.compile(
    r"plan\.path|reduction\.neurons|simulation\.from_trials|ll\.Mesh\.(dv|v_min)"
    r"|(simulation|ll\.SpikeTrains)\.(dt|duration|trials)"
    r"|(ll\.SumOfKronecker|operator|network)\.__truediv__"
)


def group(size, mu=12.0, c=0.6):
    return ll.Population.from_moments([CELL] * size, mu=mu, sigma=5.0, c=c, h=0.25, dt=0.5)


def mixed():
    """Return a population with every kind of neuron, source and weight that JSON can hold."""
    sources = [
        ll.Poisson(2500.0, (0.3, 0.4), (0, 1)),
        ll.Poisson(300.0, ll.Exponential(-0.5), 0),
        ll.Poisson(600.0, stats.lognorm(s=0.5, scale=0.4), 1),
        ll.Poisson(900.0, 0.01, 2, reversal=60.0),
        ll.MIP(800.0, 0.5, (0, 2), p_copy=0.5),
        ll.Poisson(200.0, ll.Discrete([-1.0, 0.5], [0.25, 0.75]), 2),
    ]
    return ll.Population([CELL, EIF, QIF], sources, dt=0.5)


def tiring(jump):
    """Return the step of a neuron that is at rest, has just fired, or is tired."""
    fires = 0.4 / (1.0 + np.exp(3.0 - 2.0 * np.clip(jump, -9.0, 9.0)))
    return [[1.0 - fires, 0.0, 0.1], [fires, 0.0, fires / 4], [0.0, 1.0, 0.9 - fires / 4]]


def extended():
    """Return a population with all that JSON can hold and `mixed` lacks."""
    neurons = [
        replace(CELL, tau_syn=(2.0, 5.0)),
        replace(EIF, adaptation=ll.Adaptation(100.0, 2.0, coupling=0.3)),
        replace(QIF, tau_syn=3.0, psc="alpha"),
    ]
    sources = [ll.WhiteNoise((3.0, -2.0), (1, 2), mu=9.0), ll.Poisson(900.0, 0.5, 0)]
    synapses = [ll.Synapse(0, 2, 1.5, delay=2.0), ll.Synapse(2, 1, 0.05, 0.5, reversal=-75.0)]
    return ll.Population(neurons, sources, dt=0.5, synapses=synapses)


def pair(first=CELL, h=0.5, dt=1.0, **options):
    return ll.Population.from_moments([first, CELL], 14.0, 5.0, 0.5, h=h, dt=dt, **options)


def markov_pair():
    sources = [ll.Poisson(400.0, 1.0, (0, 1)), ll.Poisson(500.0, 1.0, 1)]
    return ll.Population([ll.MarkovNeuron(tiring, [1]), CELL], sources, dt=1.0)


# Each is solved to LOOSE and saved as state_NAME.npz, once `statistics` has been asked of it.
PAIRS = {
    "filtered": lambda: pair(replace(CELL, tau_syn=3.0)),
    "circuit": lambda: pair(synapses=[ll.Synapse(0, 1, 2.0, 3.0), ll.Synapse(1, 0, -3.0, 1.0)]),
    "continuous": lambda: pair(h=0, dt=0),
    "markov": markov_pair,
}


def statistics(state):
    return {
        "rates": state.rates,
        "covariance": state.covariance(0, 1, 10.0, bin_width=1.0),
        "correlation": state.correlation(0, 1),
    }


def entries():
    """Return what the saved tensors were cut from."""
    return 1.0 / (1.0 + np.add.outer(np.add.outer(np.arange(4.0), np.arange(5.0)), np.arange(6.0)))


def swept(mu, c):
    COMPUTED.append((mu, c))
    state = solve(ll.Population.from_moments([CELL] * 2, mu, 5.0, c, h=0.25, dt=0.5), 0.02)
    return {"rho": state.correlation(0, 1), "curve": state.covariance(0, 1, 5.0), "state": state}


def sweep(store):
    with ThreadPoolExecutor(1) as executor:
        return ll.sweep(swept, GRID, executor=executor, store=store)


def machines():
    up, down = np.array([[0.9, 0.4], [0.1, 0.6]]), np.array([[0.5, 0.1], [0.5, 0.9]])
    return ll.SumOfKronecker([0.8, 0.2], [[up] * 3, [down] * 3])


def spikes():
    steps = np.random.RandomState(0).randint(40_000, size=(2, 600))  # a stream that NumPy keeps
    return ll.SpikeTrains([0.5 * np.unique(row) for row in steps], dt=0.5, t_stop=20_000.0)


def pair_results():
    state = ll.solve(group(2))
    paper = ll.Population.from_moments([CELL, CELL], mu=12.0, sigma=5.0, c=0.9, h=0.1, dt=0.1)
    return {
        "main covariance": ll.solve(paper).covariance(0, 1, max_lag=50.0),
        "rates": state.rates,
        "cv": state.cv,
        "covariance": state.covariance(0, 1, 20.0),
        "autocovariance": state.covariance(0, 0, 20.0),
        "conditional rate": state.conditional_rate(0, 1, 20.0),
        "correlation": state.correlation(0, 1),
        "window correlation": state.correlation(0, 1, 50.0),
        "fano factor": state.fano_factor(0, 50.0),
        "spectrum": state.spectrum(0, 1, [0.0, 10.0, 100.0]),
        "coherence": state.coherence(0, 1, [0.0, 10.0, 100.0]),
        "intervals": state.intervals(0, 100.0),
        "voltage moment": state.voltage_moment(0, 1, central=True),
        "voltage correlation": state.voltage_correlation(0, 1),
        "spike counts": state.spike_counts(5.0).cumulants(2),
    }


def group_results():
    state = ll.solve(group(3))
    return {
        "third cumulant": state.third_cumulant(0, 1, 2, 2.0),
        "third moment": state.third_moment(0, 1, 2, 2.0),
        "moment": state.moment(0, 1, 2, times=[0.0, 1.0, 0.5]),
        "count cumulant": state.count_cumulant(0, 1, 2),
        "correlation matrix": state.correlation_matrix(),
        "mean product": state.joint().contract({k: state.voltages(k) for k in range(3)}),
    }


def model_results():
    state = ll.solve(mixed())
    return {"rates": state.rates, "covariance": state.covariance(0, 2, 10.0)}


def other_results():
    stronger = replace(group(1), neurons=[replace(CELL, drive=3.0)])
    trains = spikes()
    return {
        "evolution": ll.evolve([(stronger, 20.0)], start=group(1)).rates,
        "diffusion": [f(CELL, 12.0, 5.0) for f in (ll.diffusion.rate, ll.diffusion.cv)],
        "markov chain": ll.stationary_distribution(machines()).to_dense(),
        "estimated rates": trains.rates,
        "estimated cv": trains.cv,
        "estimated covariance": trains.covariance(0, 1, 5.0),
        "estimated correlation": trains.correlation(0, 1, 20.0),
    }


def stored_results():
    states = {name: ll.solve(build(), LOOSE) for name, build in PAIRS.items()}
    return {
        f"{name} {statistic}": x
        for name, state in states.items()
        for statistic, x in statistics(state).items()
    }


def further_results():
    def alone(neuron, mu):
        return ll.solve(ll.Population.from_moments([neuron], mu, 5.0, h=0.5, dt=1.0), LOOSE)

    adapting = alone(replace(CELL, adaptation=ll.Adaptation(50.0, 4.0, coupling=0.2)), 22.0)
    conductance = [ll.Poisson(900.0, 0.02, 0, reversal=60.0)]
    filtered = ll.solve(ll.Population([replace(CELL, tau_syn=3.0)], conductance, dt=1.0), LOOSE)
    return {
        "adapting rate": adapting.rates,
        "adapting cv": adapting.cv,
        "adapting fano factor": adapting.fano_factor(0),
        "interval correlation": adapting.interval_correlation(0),
        "conductance rate": filtered.rates,
        "conductance mean voltage": filtered.voltage_moment(0),
    }


def response_results():
    noise = ll.solve(ll.Population([EIF], [ll.WhiteNoise(4.0, 0, mu=12.0)], dt=0.5))
    markov, jumps = ll.solve(markov_pair()), ll.solve(group(1))
    return {
        "white noise rate": noise.rates,
        "white noise cv": noise.cv,
        "susceptibility": noise.susceptibility(0, [0.0, 10.0, 100.0]),
        "susceptibility to a source": jumps.susceptibility(0, [0.0, 10.0], source=0),
        "markov spectrum": markov.spectrum(0, 0, [0.0, 50.0]),
        "fit": list(fitted().parameters.values()),
    }


def fitted():
    def build(mu):
        return ll.Population.from_moments([CELL], mu, 5.0, h=0, dt=1.0)

    return ll.fit(build, lambda state: state.rates, [20.0], {"mu": 13.0}, error=0.1)


def chain_results():
    up = np.eye(4, k=-1)
    line = ll.SumOfKronecker.from_events([1.0, 1.5, 2.0], [{0: up}, {0: up.T, 1: up}, {1: up.T}])
    ring = ll.SumOfKronecker.from_events([1.0, 2.0], [{0: up.T, 1: up}, {1: up.T, 0: up}])
    damped = ll.SumOfKronecker.identity(line.input_shape) - line
    train = ll.TensorTrain.from_dense(entries())
    return {
        "generator": ll.stationary_distribution(line, format="train").to_dense(),
        "from a start": ll.stationary_distribution(ring, start=(3, 0)).to_dense(),
        "transient": ll.propagate(line, (0, 0), 2.0).to_dense(),
        "steps": ll.propagate(machines(), (0, 1, 0), 3).to_dense(),
        "linear system": damped.solve(np.eye(4)).to_dense(),
        "product and slice": (train * train.to_tucker())[1, :, 2:].to_dense(),
        "singular values": train.singular_values()[0][:3],
    }


def data_results():
    times = [spikes().spike_times(i)[0] for i in (0, 1)]
    events = {"senders": np.repeat([7, 3], [len(x) for x in times]), "times": np.concatenate(times)}
    trains = ll.SpikeTrains(events, dt=0.5, t_start=1000.0, t_stop=20_000.0)
    return {
        "neurons": trains.neurons,
        "rates": trains.rates,
        "binned covariance": trains.covariance(0, 1, 6.0, bin_width=2.0),
        "conditional rate": trains.conditional_rate(0, 1, 3.0),
        "correlation matrix": trains.correlation_matrix(20.0),
        "spectrum": trains.spectrum(0, 0, [0.0, 10.0, 100.0]),
        "intervals": trains.intervals(0, 50.0, bin_width=5.0),
    }


# With the tolerance to which each is computed.
RESULTS = {
    pair_results: TOL,
    group_results: TOL,
    model_results: TOL,
    other_results: TOL,
    stored_results: LOOSE,
    further_results: LOOSE,
    response_results: TOL,
    chain_results: 1e-6,
    data_results: 1e-9,
}


def values_of(results):
    found = {name: getattr(x, "values", x) for name, x in results().items()}
    return {f"{results.__name__}: {name}": np.asarray(x) for name, x in found.items()}


def held_objects():
    """Return one of each kind of object that users get without naming its class."""
    state, course = ll.solve(group(2), 0.02), ll.evolve([(group(1), 1.0)], tol=0.02)
    study = ll.convergence_study(group(2), [3], ["balanced"], max_lag=1.0, tol=0.02)
    sources = [ll.Poisson(1000.0, 0.5, pair) for pair in ((0, 1), (1, 2), (0, 2))]
    overlapping = ll.solve(ll.Population([CELL] * 3, sources, dt=0.5), 0.05)
    return {
        "simulation": ll.simulate(group(1), 100.0, seed=1, warm_up=0.0),
        "chain": state.chain(0),
        "reduction": state.reduced(0, 1),
        "plan": machines().plan(),
        "network": overlapping.operator(),
        "study": study,
        "study row": study.rows[0],
        "estimate": state.correlation(0, 1),
        "covariance": state.covariance(0, 1, 1.0),
        "conditional rate": state.conditional_rate(0, 1, 1.0),
        "third cumulant": state.third_cumulant(0, 1, 1, 1.0),
        "density": state.density(0),
        "cumulative": state.cumulative(0),
        "spectrum": state.spectrum(0, 0, [1.0]),
        "intervals": state.intervals(0),
        "spike counts": state.spike_counts(1.0),
        "correlation matrix": state.correlation_matrix(),
        "rate course": course.rates,
        "susceptibility": state.susceptibility(0, [1.0]),
        "fit": fitted(),
        "LIF": CELL,
        "population": group(1),
        "source": group(1).sources[0],
        "operator": machines(),
    }


def parameters(function):
    """Return (name, kind, default) for each parameter; a required one has the default None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(label, owner):
    kind = owner if isinstance(owner, type) else type(owner)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("lowrank_lif")]
    names = {name for base in ours for name in vars(base)} | set(getattr(owner, "__dict__", ()))
    names |= set(getattr(owner, "__dataclass_fields__", ()))
    operators = {"add", "sub", "mul", "rmul", "truediv", "matmul", "iter", "getitem", "array"}
    found = {}
    for name in sorted(names):
        if not name.startswith("_") or (name.startswith("__") and name[2:-2] in operators):
            member = getattr(kind, name, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            found[f"{label}.{name}"] = parameters(member) if is_method else None
    return found


def public_names():
    """Return every public name, with its parameters if it is called."""
    found = {}
    for prefix, module in (("ll", ll), ("ll.diffusion", ll.diffusion), ("ll.testing", ll.testing)):
        for name in module.__all__:
            label, value = f"{prefix}.{name}", getattr(module, name)
            is_error = isinstance(value, type) and issubclass(value, Exception)
            found[label] = parameters(value) if callable(value) and not is_error else None
            found |= members(label, value) if isinstance(value, type) else {}
    for label, value in held_objects().items():
        found |= members(label, value)
    return found


def shown(names, checkout):
    """Keep the names that stand as code in the written pages of a checkout's manual for users."""
    pages = {checkout / "README.md", *checkout.glob("docs/*.md")}
    text = "".join(page.read_text("utf-8") for page in pages if page.name != "architecture.md")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.S))))
    return {
        name: x
        for name, x in names.items()
        if (name.rpartition(".")[2] in words or name.endswith("__"))
        and not NOT_SHOWN.fullmatch(name)
    }


def write_names(names, path):
    lines = [f" {json.dumps(name)}: {json.dumps(x)}" for name, x in names.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(folder):
    folder.mkdir(parents=True, exist_ok=True)
    sweep(folder / STORE)
    if (folder / "names.json").exists():  # another version of Python adds only its store
        return
    write_names(shown(public_names(), Path(ll.__file__).parents[1]), folder / "names.json")
    (folder / "population.json").write_text(mixed().to_json() + "\n")
    (folder / "extended.json").write_text(extended().to_json() + "\n")
    np.savez_compressed(
        folder / "results.npz", **{k: x for each in RESULTS for k, x in values_of(each).items()}
    )
    state = ll.solve(group(2))
    state.covariance(0, 1, 20.0)
    state.save(folder / "state.npz")
    ll.solve(mixed(), 0.02, mesh=ll.Mesh.uniform(1.0, -75.0, 1), rank=6).save(folder / "fixed.npz")
    for name, build in PAIRS.items():
        state = ll.solve(build(), LOOSE)
        statistics(state)
        state.save(folder / f"state_{name}.npz")
    for kind in (ll.Tucker, ll.TensorTrain):
        kind.from_dense(entries(), rank=2).save(folder / f"{kind.__name__}.npz")


if __name__ == "__main__":
    import release  # the store knows its function by the module's name

    release.record(Path(sys.argv[1]))
