"""`Population.from_nest`, and what it assumes of NEST, against the real NEST."""

import sys
import warnings
from dataclasses import replace

import nest
import numpy as np
import pytest
from cases import rms_z

import lowrank_lif as ll
from lowrank_lif.interop import nest_engine, nest_process
from lowrank_lif.reference.simulator.ensemble import Ensemble

read = ll.Population.from_nest
CELL = ll.LIF(10.0, -55.0, -70.0, 2.0, -70.0)
TIMES = {"tau_syn_ex": 1.5, "tau_syn_in": 4.0}
ADEX = {"V_peak": -40.0, "t_ref": 1.0}
PLAIN_ADEX = ADEX | {"a": 0.0, "b": 0.0}
# For each model: parameters, and weights in NEST's unit that need no third variable.
MODELS = {
    "iaf_psc_delta": ({}, [2.0, -3.0]),
    "iaf_psc_exp": (TIMES, [300.0, -200.0]),
    "iaf_psc_alpha": (TIMES, [-100.0]),
    "iaf_cond_exp": (TIMES | {"E_ex": 5.0}, [6.0, -20.0]),
    "iaf_cond_alpha": (TIMES, [4.0]),
    "aeif_psc_delta": (ADEX, [2.0, -3.0]),
    "aeif_psc_exp": (ADEX | {"tau_syn_ex": 2.0}, [300.0, -200.0]),
    "aeif_psc_alpha": (PLAIN_ADEX | TIMES, [200.0]),
    "aeif_cond_exp": (TIMES, [9.0]),  # E_ex lies above V_th, but not above V_peak
    "aeif_cond_alpha": (PLAIN_ADEX | TIMES, [-20.0]),
}


@pytest.fixture(autouse=True)
def new_kernel():
    nest.ResetKernel()
    nest.verbosity = nest.VerbosityLevel.ERROR
    yield
    nest.ResetKernel()


def create(model, count=1, **parameters):
    return nest.Create(model, count, parameters or None)


def connect(pre, post, weight=None, delay=None, **others):
    given = {"weight": weight, "delay": delay, **others}
    nest.Connect(pre, post, syn_spec={key: x for key, x in given.items() if x is not None})


def parrots(sender, count=1, **settings):
    found = create("parrot_neuron", count)
    connect(sender, found, **settings)
    return found


def refusal(nodes):
    with pytest.raises(ValueError, match="cannot be read, because") as caught:
        read(nodes)
    return str(caught.value)


@pytest.mark.parametrize("threads", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_script_becomes_the_population_that_one_would_type(threads):
    nest.set(resolution=0.05, local_num_threads=threads)
    nest.CopyModel("iaf_psc_delta", "slower", {"tau_m": 20.0})
    nest.CopyModel("poisson_generator", "noise", {"rate": 800.0})
    nest.CopyModel("parrot_neuron", "relay")
    nest.CopyModel("static_synapse", "excitatory", {"weight": 0.25, "delay": 0.15})
    nest.CopyModel("static_synapse_hom_w", "inhibitory", {"weight": -0.75})
    (a, b), c, outside = create("iaf_psc_delta", 2), create("slower"), create("iaf_psc_exp")
    noise, relay = create("noise", start=50.0), create("relay")
    for target in (a + b, a, relay, outside):
        connect(noise, target, 0.5)
    connect(relay, a + c, 0.1, 2.0)
    connect(parrots(relay, delay=1.5), b, 0.2, 0.5)
    connect(relay, outside, 0.1, 7.0)
    connect(create("mip_generator", rate=90.0, p_copy=0.3), a + c, synapse_model="inhibitory")
    connect(create("dc_generator", amplitude=50.0), c, 2.0)
    connect(a, b, synapse_model="excitatory")
    connect(a, b, 1.5, synapse_model="static_synapse_hpc")
    connect(c, c, synapse_model="inhibitory")
    connect(b, a, delay=0.3, synapse_model="static_synapse_hom_w_hpc")
    connect(parrots(b, delay=0.2), c, 3.0, 0.4, synapse_model="static_synapse_lbl")
    connect(a, outside, synapse_model="stdp_synapse")
    connect(a + b, create("spike_recorder"))
    connect(a, create("correlation_detector"))
    connect(create("voltmeter"), a + c)
    connect(create("multimeter", record_from=["V_m"]), b)
    nest.SetDefaults("excitatory", {"weight_recorder": create("weight_recorder")})

    sources = [ll.Poisson(1600.0, 0.5, 1), ll.Poisson(800.0, 0.5, 2)]
    sources += [ll.Poisson(800.0, (0.1, 0.1, 0.2), (0, 1, 2)), ll.MIP(90.0, -0.75, (0, 1), 0.3)]
    synapses = [(0, 0, -0.75, 1.0), (1, 2, 0.25, 0.15), (1, 2, 1.5, 1.0)]
    synapses += [(2, 0, 3.0, 0.6), (2, 1, 1.0, 0.3)]
    cells = [replace(CELL, tau_m=20.0, drive=8.0), CELL, CELL]
    assert read([c, a + b]) == ll.Population(
        cells, sources, 0.05, [ll.Synapse(*x) for x in synapses]
    )


@pytest.mark.parametrize("model", MODELS)
def test_voltages_move_as_in_nest(model):
    """A regular neuron reaches another at once and through parrots, on top of a current."""
    parameters, weights = MODELS[model]
    pre, post = create("iaf_psc_delta", I_e=700.0), create(model, I_e=20.0, **parameters)
    connect(create("dc_generator", amplitude=-40.0), post, -1.5)
    connect(pre, post, weights[0], 0.7)
    relay = parrots(pre, weight=0.0, delay=0.3)
    connect(pre, relay, -5.0, 0.3)  # so that it repeats two spikes in one step
    connect(parrots(relay, delay=1.1), post, weights[-1] / 2, 2.0)
    connect(meter := create("voltmeter", interval=0.1), post)
    population = read([pre, post])

    # NEST's generator is felt after a delay, which I_e makes up for.
    post.I_e = 80.0
    nest.Simulate(1.1)
    post.I_e = 20.0
    nest.Simulate(25.0)
    ensemble, found = Ensemble(population, 1, np.random.default_rng(1)), []
    ensemble.v[:, 0] = np.array([-70.0, nest.GetDefaults(model)["V_m"]]) - ensemble.origins
    ensemble.run(250, on_step=dict.fromkeys(range(250), lambda: found.append(ensemble.voltages())))
    theirs = meter.events["V_m"][:250]
    assert np.ptp(theirs[90:]) > 1.5
    # NEST's AdEx takes a delta input within the step.
    allowed = 0.06 if model == "aeif_psc_delta" else 1e-4
    np.testing.assert_allclose(np.array(found)[:, 1, 0], theirs, atol=allowed, rtol=0)


def test_each_models_defaults_are_nests_own():
    for model in MODELS:
        given = {"a": 0.0, "b": 0.0} if model.startswith("aeif") and "alpha" in model else {}
        typed = ll.LIF.from_nest({"model": model, **given})
        assert read(create(model, **given)).neurons == (typed,)


@pytest.mark.parametrize(
    ("model", "own", "given"),
    [
        ("iaf_psc_delta", {"tau_m": 20.0, "V_th": -50.0, "I_e": 80.0, "V_min": -75.0}, {}),
        ("iaf_cond_exp", {"g_L": 10.0, "tau_syn_ex": 3.0, "t_ref": 0.005}, {"C_m": 100.0}),
        ("aeif_psc_exp", {"a": 150.0, "Delta_T": 0.005, "V_peak": -49.0}, {"E_L": -60.0}),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_name_of_a_copied_model_brings_its_own_parameters(model, own, given):
    nest.CopyModel(model, "mine", own)
    typed = ll.LIF.from_nest({"model": "mine", **given})
    assert ll.Population(typed) == read(create("mine", **given))
    assert typed != ll.LIF.from_nest({"model": model, **given})


def test_a_copied_model_is_checked_as_a_typed_one_is():
    nest.CopyModel("iaf_psc_delta", "mine", {"refractory_input": True})
    for given, message in [
        ({}, "refractory_input=True"),
        ({"tau": 3.0}, "not parameters of iaf_psc_delta"),
        ({"refractory_input": False, "tau_m": 0.02}, "looks like seconds"),
    ]:
        with pytest.raises(ValueError, match=message):
            ll.LIF.from_nest({"model": "mine", **given})


@pytest.mark.parametrize(
    ("dt", "model", "place", "delay", "steps"),
    [
        (0.1, "cont_delay_synapse", "model", 3 * 0.1, 4),
        (0.1, "cont_delay_synapse", "connection", 3 * 0.1, 4),
        (0.1, "cont_delay_synapse", "Connect", 3 * 0.1, 3),
        (0.1, "cont_delay_synapse", "model", 0.3, 3),
        (0.1, "cont_delay_synapse_hpc", "connection", 6 * 0.1, 7),
        (0.01, "cont_delay_synapse_lbl", "model", 0.07, 8),
        (0.1, "static_synapse_lbl", "connection", 3 * 0.1, 3),
        (0.1, "static_synapse_hom_w", "model", 3 * 0.1, 3),
    ],
)
def test_a_delay_is_the_one_after_which_nest_acts(dt, model, place, delay, steps):
    nest.resolution = dt
    nest.CopyModel(model, "mine", {"weight": 50.0} | ({"delay": delay} if place == "model" else {}))
    pre, post = create("iaf_psc_delta", V_m=0.0), create("iaf_psc_delta")
    connect(pre, post, delay=delay if place == "Connect" else None, synapse_model="mine")
    if place == "connection":
        nest.GetConnections(pre, post).delay = delay
    connect(pre + post, recorder := create("spike_recorder"))
    (synapse,) = read(pre + post).synapses
    nest.Simulate(3.0)
    assert synapse.delay == pytest.approx(np.ptp(recorder.events["times"]))
    assert synapse.delay == pytest.approx(steps * dt)


def test_a_delay_that_nest_shows_alike_for_two_lengths_is_refused():
    nest.resolution = 0.01
    cells = create("iaf_psc_delta", 2)
    connect(cells[0], cells[1], delay=0.07, synapse_model="cont_delay_synapse")
    assert "cont_delay_synapse of 0.07 ms" in refusal(cells)


@pytest.mark.parametrize(
    "span", [{"start": np.inf}, {"origin": np.inf}, {"start": 5.0, "stop": 5.0}]
)
def test_a_generator_that_is_never_on_is_left_out(span):
    cell = create("iaf_psc_delta")
    connect(create("poisson_generator", rate=1e4, **span), cell)
    connect(parrots(create("mip_generator", rate=1e4, p_copy=0.5, **span)), cell)
    connect(create("dc_generator", amplitude=100.0, **span), cell)
    connect(create("noise_generator", std=100.0, **span), cell)
    assert read(cell) == ll.Population(CELL)
    nest.Simulate(20.0)
    assert cell.V_m == -70.0


def independent(cells):
    connect(generator := create("poisson_generator", rate=900.0), cells, 1.0)
    connect(generator, cells[0], 1.0)


def repeated(cells):
    relay = parrots(create("poisson_generator", 2, rate=4000.0), weight=0.0)
    connect(relay, cells[:2], 1.0, 2.0)
    connect(parrots(relay, 2), cells[1:], -0.25, 1.0)


def copies(cells):
    connect(generator := create("mip_generator", rate=3000.0, p_copy=0.4), cells[:2], 1.0, 2.0)
    connect(parrots(generator), cells[2], -2.0)


def on_two_threads(cells):
    copies(cells)


def volleys(cells):
    connect(parrots(create("mip_generator", rate=900.0, p_copy=0.3), 6), cells[1:], 0.5)


def groups(cells):
    generator = create("mip_generator", rate=2000.0, p_copy=0.4)
    connect(parrots(generator, 2), cells[:2], 1.0)
    connect(parrots(generator), cells[1:], -0.5)
    for _ in range(2):
        connect(generator, cells[2], 2.0, 2.0)


def all_copies(cells):
    connect(parrots(create("mip_generator", rate=900.0, p_copy=1.0), 30), cells[1:], 0.1)
    connect(create("mip_generator", rate=900.0, p_copy=0.5), cells[0], 1.0)


@pytest.mark.parametrize(
    ("wire", "kinds"),
    [
        (independent, [ll.Poisson] * 3),
        (repeated, [ll.Poisson]),
        (copies, [ll.MIP]),
        (volleys, [ll.Poisson]),
        (groups, [ll.Poisson] * 17),
        pytest.param(on_two_threads, [ll.MIP], marks=pytest.mark.slow),
        (all_copies, [ll.Poisson] * 2),
    ],
)
def test_each_steps_input_has_the_moments_that_it_has_in_nest(wire, kinds):
    """The neurons forget at once and never fire, so that their voltage is the step's input."""
    steps = 4000
    nest.set(resolution=1.0, local_num_threads=1 + (wire is on_two_threads))
    cells = create("iaf_psc_delta", 3, tau_m=0.01, E_L=0.0, V_m=0.0, V_reset=0.0, V_th=1e6)
    wire(cells)
    connect(meter := create("voltmeter", start=5.0), cells)
    population = read(cells)
    assert list(map(type, population.sources)) == kinds
    nest.Simulate(steps + 6.0)
    theirs = np.array([meter.events["V_m"][meter.events["senders"] == k] for k in cells.tolist()])
    rng = np.random.default_rng(1)
    ours = Ensemble(population, 1, rng).input.draw(rng, 1, 10 * steps)[0, 0]

    def products(x):
        i, j = np.triu_indices(3)
        x, plain = x - ours.mean(axis=1, keepdims=True), x
        return np.vstack([plain, x[i] * x[j], x**3, x.prod(axis=0)])

    a, b = products(theirs), products(ours)
    assert np.all(np.abs(a.mean(axis=1) - b.mean(axis=1)) <= 4.5 * b.std(axis=1) / steps**0.5)


@pytest.mark.parametrize("further", [{}, {"tau_syn": (1.0, 3.0)}, {"tau_syn": 2.0, "psc": "alpha"}])
def test_it_reads_back_what_the_nest_engine_builds(further):
    sources = [ll.Poisson(900.0, (0.5, -0.25), (0, 1)), ll.MIP(70.0, 1.0, (0, 1), 0.5)]
    synapses = [ll.Synapse(0, 1, 2.0, 0.3), ll.Synapse(1, 0, -4.0, 12.0)]
    population = ll.Population([replace(CELL, **further)] * 2, sources, synapses=synapses)
    found = read(nest_process.build(nest, nest_engine.describe(population)))
    pairs = zip(found.sources + found.synapses, sources + synapses, strict=True)
    for ours, given in pairs:
        assert (
            ours.weight == pytest.approx(given.weight)
            and replace(ours, weight=given.weight) == given
        )
    assert [replace(cell, v_th=-55.0) for cell in found.neurons] == list(population.neurons)


@pytest.mark.slow
def test_a_circuit_that_is_read_has_nests_covariance():
    nest.resolution = 0.5
    cells = create("iaf_cond_exp", 2, tau_syn_ex=1.0, tau_syn_in=3.0)
    connect(noise := create("poisson_generator", rate=700.0), cells, 4.0)
    connect(parrots(noise), cells, 3.0)
    connect(cells[0], cells[1], 20.0, 2.0)
    connect(cells[1], cells[0], -60.0, 1.0)
    connect(cells, recorder := create("spike_recorder"))
    ours = ll.simulate(read(cells), 1.5e5, seed=1, trials=300, warm_up=100.0)
    nest.Simulate(6e4)
    trains = [recorder.events["times"][recorder.events["senders"] == k] for k in (1, 2)]
    theirs = ll.SpikeTrains(trains, dt=0.5, t_stop=6e4 + 0.5)
    errors = np.hypot(theirs.rates_error, ours.rates_error)
    assert np.all(np.abs(theirs.rates - ours.rates) < 4 * errors) and ours.rates.min() > 5
    a, b = (run.covariance(0, 1, 20.0) for run in (theirs, ours))
    assert rms_z(a.values, b.values, np.hypot(a.error, b.error)) < 1.4


@pytest.mark.parametrize("threads", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_kernel_goes_on_as_if_it_had_not_been_read(threads, capfd):
    def spikes(look):
        nest.ResetKernel()
        nest.set(local_num_threads=threads, rng_seed=3)
        cells, noise = create("iaf_psc_delta", 4), create("poisson_generator", rate=700.0)
        connect(noise, cells, 1.0)
        connect(parrots(noise), cells, 1.0)
        connect(cells[2:], cells, nest.random.uniform(-2.0, 2.0))
        look(cells)
        connect(create("mip_generator", rate=300.0, p_copy=0.5), cells, 2.0)
        connect(cells[:2], cells, nest.random.uniform(-2.0, 2.0), 0.4)
        connect(cells, recorder := create("spike_recorder"))
        for _ in range(2):
            look(cells)
            nest.Simulate(100.0)
        return [x.tolist() for x in recorder.events.values()], cells.V_m, nest.network_size

    expected = spikes(len)
    capfd.readouterr()
    assert spikes(read) == expected and len(expected[0][0]) > 20
    assert capfd.readouterr() == ("", "")


def test_input_that_does_nothing_needs_no_variable():
    cell = create("iaf_cond_alpha")
    connect(create("poisson_generator", rate=10.0), cell, 1.0)
    connect(create("poisson_generator", rate=10.0), cell, 0.0)
    connect(create("poisson_generator", rate=0.0), cell, -1.0)
    connect(create("mip_generator", rate=10.0, p_copy=0.0), cell, -1.0)
    assert [source.reversal for source in read(cell).sources] == [0.0]


def test_nests_numbers_are_never_taken_for_slips():
    nest.resolution = 0.001
    cells = create("iaf_psc_delta", 4)
    cells[0].set(tau_m=0.05, t_ref=0.002, E_L=0.0, V_reset=0.0, V_th=0.02)
    cells[1].set(V_th=55.0)
    cells[2].set(V_th=15.0, V_reset=0.0, E_L=0.0)
    connect(current := create("dc_generator", amplitude=1e4), cells[3])
    connect(current, cells[2], -0.15)
    connect(create("poisson_generator", rate=5000.0), cells, 87.8)
    connect(parrots(create("mip_generator", rate=9.0, p_copy=0.5), 3), cells[3], 87.8)
    connect(cells[0], cells[3], 87.8)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        population = read(cells)
        assert ll.Population.from_json(population.to_json()) == population
    assert (population.neurons[0].t_ref, population.neurons[3].drive) == (0.002, 400.0)


def test_all_that_has_no_counterpart_is_listed_at_once():
    cells = create("iaf_psc_delta", 2) + create("iaf_psc_exp", **TIMES)  # 1, 2, 3
    cells += create("iaf_psc_delta", refractory_input=True) + create("izhikevich")  # 4, 5
    cells += create("iaf_cond_exp") + create("iaf_cond_alpha")  # 6, 7
    cells += create("aeif_cond_exp", a=0.0, b=0.0, E_ex=-55.0)  # 8
    nest.CopyModel("tsodyks2_synapse", "static_by_name")
    connect(cells[0], cells[1], synapse_model="static_by_name")
    connect(cells[1], cells[0], synapse_model="bernoulli_synapse")
    connect(cells[1], cells[1], synapse_model="cont_delay_synapse")
    nest.GetConnections(cells[1], cells[1]).delay = 1.05
    for weight in (1.0, -1.0):
        connect(cells[0], cells[6:], weight)
    connect(cells[0], cells[5], 1e9)
    connect(create("iaf_psc_alpha"), cells[0])  # 9
    connect(create("noise_generator"), cells[4])  # 10
    connect(create("poisson_generator", stop=100.0), cells[0])  # 11
    connect(create("dc_generator"), cells[2], receptor_type=1)  # 12
    noise = create("poisson_generator", rate=10.0)  # 13
    late, both, mixed = parrots(noise, 3)  # 14, 15, 16
    copying = create("mip_generator", rate=10.0, p_copy=0.5)  # 17
    for k in range(2):
        connect(late, cells[k], delay=1.0 + k)
        connect(copying, cells[k], delay=1.0 + k)
        connect(both, cells[2], 1.0 - 3 * k)
    connect(mixed, cells[0] + cells[5])
    connect(loop := create("parrot_neuron"), cells[0] + loop)  # 18
    connect(parrots(create("spike_generator"), synapse_model="static_synapse"), cells[0])  # 19, 20
    connect(create("poisson_generator", frozen=True), cells[0])  # 21
    many = parrots(create("mip_generator", rate=10.0, p_copy=0.5), 11)  # 22
    connect(many, cells[:2], nest.random.uniform(0.1, 1.0))
    lines = refusal(cells).splitlines()[1:]
    expected = [
        "connection 1 -> 2: static_by_name is no static synapse",
        "connection 2 -> 1: bernoulli_synapse is no static synapse",
        "connection 2 -> 2: a delay that is no whole number",
        "node 4: refractory_input=True",
        "node 5: model='izhikevich' cannot be read",
        "connection 1 -> 6: a conductance so large",
        "node 7: a neuron (iaf_cond_alpha) with more than two variables",
        "node 8: conductances of unequal tau_syn",
        "node 9: input from a neuron (iaf_psc_alpha) that is not among the nodes",
        "node 10: input from a noise_generator",
        "node 11: a generator with a finite stop",
        "connection 12 -> 3: a receptor_type",
        "connection 13 -> 14: shared spikes that reach their targets after unequal delays",
        "connection 13 -> 15: one spike reaches both",
        "connection 13 -> 16: shared spikes with different reversal",
        "node 17: shared spikes that reach their targets after unequal delays",
        "node 18: a loop of parrots",
        "node 19: input from a spike_generator",
        "node 21: a poisson_generator with frozen=True",
        "node 22: a mip_generator whose spikes reach the neurons in over 1024",
    ]
    assert [x for x in expected if not any(line.startswith(f"- {x}") for line in lines)] == []
    assert len(lines) == len(expected)


def test_the_list_stays_short_for_a_large_network():
    cells, others = create("iaf_psc_delta", 35), create("iaf_psc_delta", 50)
    cells.V_min = np.linspace(-69.0, -60.0, 35).tolist()
    connect(cells, cells, synapse_model="stdp_synapse")
    connect(others, cells[0])
    message = refusal(cells)
    assert "connections 1 -> 1, 1 -> 2, " in message and "and 1,219 more: stdp" in message
    assert "nodes 36, 37, 38, 39, 40, 41 and 44 more" in message and "(for 1)" in message
    assert len(message) < 700


def test_nodes_that_are_no_list_of_living_neurons():
    old = create("iaf_psc_delta")
    nest.ResetKernel()
    cells = create("iaf_psc_delta", 2)
    for nodes, message in [(old, "ResetKernel"), ([], "empty"), ([cells, cells[1]], r"\[2\] more")]:
        with pytest.raises(ValueError, match=message):
            read(nodes)
    for nodes in ([1, 2], "iaf_psc_delta", None, cells.get()):
        with pytest.raises(TypeError, match="NodeCollection"):
            read(nodes)
    connect(cells, recorder := create("spike_recorder"))
    connect(relay := parrots(cells[0]), cells[1])
    message = refusal([cells, recorder, relay])
    assert "node 3: model='spike_recorder'" in message and "node 4: model='parrot" in message
    assert read(cells[0]) == ll.Population(CELL)


def test_a_kernel_that_cannot_list_its_connections_is_not_asked(monkeypatch):
    nest.keep_source_table = False
    cells = create("iaf_psc_delta", 2)
    connect(cells, cells)
    # The real one would end the interpreter.
    monkeypatch.setitem(vars(sys.modules["nest"]), "GetConnections", None)
    with pytest.raises(ValueError, match="keep_source_table=True"):
        read(cells)
