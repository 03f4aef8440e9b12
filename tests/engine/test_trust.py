"""One small case of each way in which levels have agreed on a wrong answer."""

import numpy as np
import pytest
from cases import slow
from scipy.stats import poisson

import lowrank_lif as ll
from lowrank_lif import LIF, Poisson, Population
from lowrank_lif._resources import TooLargeError
from lowrank_lif.convergence.needs import Needs
from lowrank_lif.convergence.resolution import Resolution
from lowrank_lif.convergence.statistic import Measured, Statistic
from lowrank_lif.neuron.integrate_and_fire import VoltageDiscretisation
from lowrank_lif.neuron.lattice.diagnosis import diagnose
from lowrank_lif.neuron.level import Detail, Level
from lowrank_lif.statistics.conditioning import Conditioning, Lags


def summed_input(sources, dt):
    """The values of one step's input, and their probabilities."""
    values, chances = np.zeros(1), np.ones(1)
    for source in sources:
        mean = source.rate * dt / 1000
        counts = np.arange(int(mean + 8 * mean**0.5 + 8))
        values = np.add.outer(values, source.weight * counts).ravel()
        chances = np.outer(chances, poisson.pmf(counts, mean)).ravel()
    values, labels = np.unique(values.round(11), return_inverse=True)
    chances = np.bincount(labels, chances)
    return values[chances > 1e-10], chances[chances > 1e-10]


def first_passage_on_a_grid(population, steps, spacing):
    """The chance of a first spike in each step after a release, on a grid far finer than a jump."""
    (cell,), dt = population.neurons, population.dt
    jumps, chances = summed_input(population.sources, dt)
    depths, masses, found = np.array([cell.v_th - cell.v_reset]), np.ones(1), []
    for _ in range(steps):
        decayed = (cell.v_th - depths) * np.exp(-dt / cell.tau_m)
        ends = cell.v_th - np.add.outer(decayed, jumps).ravel()
        masses = np.outer(masses, chances).ravel()
        found.append(masses[ends <= 1e-9].sum())
        ends, masses = ends[ends > 1e-9], masses[ends > 1e-9]
        bins = np.unique((ends / spacing).astype(int), return_inverse=True)[1]
        totals = np.bincount(bins, masses)
        kept = totals > 1e-11
        depths, masses = np.bincount(bins, masses * ends)[kept] / totals[kept], totals[kept]
    return np.array(found)


def two(cells, streams, c, dt=0.1):
    sources = [Poisson(c * rate, weight, (0, 1)) for rate, weight in streams]
    sources += [Poisson((1 - c) * rate, weight, i) for rate, weight in streams for i in (0, 1)]
    return Population(cells, sources, dt)


@pytest.mark.parametrize("v_reset", [slow(4.3), 8.93], ids=["seventeen jumps", "two jumps"])
def test_the_lattice_from_the_reset_ripples_the_autocovariance(v_reset):
    population = Population([LIF(31.0, 9.4, v_reset, 6.0)], [Poisson(4130.0, 0.3, 0)])
    state, passage = ll.solve(population), first_passage_on_a_grid(population, 60, 1e-4)
    # A second interval does not fit into these lags.
    expected = state.rates[0] * (1e4 * passage - state.rates[0])
    found = state.covariance(0, 0, max_lag=12.0).values[-60:]
    assert np.abs(found - expected).max() < 1e-3 * np.abs(expected).max()
    intervals = state.intervals(0, 12.0).values[-60:]
    assert np.abs(0.1 * intervals - passage).max() < 1e-3 * passage.max()


@pytest.mark.slow
def test_a_lattice_of_150_periods_ripples_the_autocovariance():
    sources = [Poisson(503e3, 0.01, 0), Poisson(64.6e3, -0.07, 0)]
    population = Population([LIF(35.5, 16.418, 14.89, 2.0)], sources)
    state, passage = ll.solve(population), first_passage_on_a_grid(population, 10, 4e-4)
    expected = state.rates[0] * (1e4 * passage - state.rates[0])
    found = state.covariance(0, 0, max_lag=3.0).values[-10:]
    assert np.abs(found - expected).max() < 5e-4 * np.abs(expected).max()


def test_a_strong_leak_keeps_the_atoms_of_sparse_input_apart():
    population = Population([LIF(5.0, 8.3, 0.0)], [Poisson(282.0, 2.25, 0)], dt=1.0)
    passage = first_passage_on_a_grid(population, 12, 1e-5)
    found = ll.solve(population, 3e-3).intervals(0, 12.0)
    assert np.abs(found.values - passage).max() < min(3 * found.error, 3e-3 * passage.max())


@pytest.mark.slow
def test_heavy_atoms_a_hair_apart_fire_on_different_steps():
    sources = [Poisson(2904.0, 0.8, 0), Poisson(1558.0, -1.2, 0)]
    population = Population([LIF(21.360940, 7.2, 2.525547)], sources)
    passage = first_passage_on_a_grid(population, 6, 1e-6)
    assert (
        np.abs(0.1 * ll.solve(population).intervals(0, 0.6).values - passage).max()
        < 2e-4 * passage.max()
    )


@pytest.mark.slow
def test_a_dense_lattice_beside_threshold_shifts_the_rate():
    sources = [Poisson(2.4e5, 0.06, 0), Poisson(3e4, -0.24, 0)]
    population = Population([LIF(29.0, 18.1, 17.915)], sources)
    passage = first_passage_on_a_grid(population, 100, 4e-4)
    assert passage.sum() == pytest.approx(1, abs=1e-5)
    state, expected = ll.solve(population), 1e4 * passage.sum() / (passage @ np.arange(1, 101))
    assert abs(state.rates[0] - expected) < min(state.rates_error[0], 1e-4 * expected)
    course = ll.evolve([(population, 1.0)], tol=3e-3).rates
    assert np.abs(course.values - expected).max() < course.error


def test_light_atoms_a_hair_apart_are_not_merged():
    sources = [Poisson(3012.9, 0.4, 0), Poisson(8.906, -1.6, 0)]
    population = Population([LIF(5.421594, 9.195747, 7.253883)], sources, dt=0.25)
    passage = first_passage_on_a_grid(population, 7, 2e-5)
    found = ll.solve(population)._control.engine.chain(0, Level(1.5e-4)).first_passage(7)
    assert np.abs(found - passage).max() < 3e-4 * passage.max()


def test_the_ripples_of_the_stationary_state_do_not_scale_the_autocovariance():
    # The rest lies above threshold, so that the drift alone takes atoms across it.
    population = Population([LIF(23.8, -1.268138, -3.084760)], [Poisson(1248.19, 1.43, 0)])
    passage = first_passage_on_a_grid(population, 220, 1e-7)
    rate, after = 1 / (passage @ np.arange(1, 221)), [1.0]
    for step in range(1, 61):  # the renewal equation
        after.append(passage[:step] @ after[::-1])
    expected = rate * (np.array(after[1:]) - rate)
    at = ll.solve(population)._control.at(Needs.of_spikes(0, 0), Resolution.of(1.5e-4))
    found = Conditioning(at.solved((0,)), True).at_steps({0: 0, 1: 0}, Lags(np.arange(1, 61), 0))
    assert np.abs(found - expected).max() < 3e-4 * np.abs(expected).max()


def test_the_cells_of_a_pair_hold_a_lattice_of_90_periods():
    population = two([LIF(200.0, 13.5, 0.0, 1.0)] * 2, [(5000.0, 0.15)], 0.5)
    chain = ll.solve(population)._control.at(Needs.of_spikes(0, 1)).chain(0)
    assert chain.cells.widths[chain.cells.edges[1:] > 0].max() < 0.15
    assert chain.shared_noise == 0


@pytest.mark.slow
def test_a_pair_whose_cells_blur_a_lattice_warns_with_its_error(monkeypatch):
    # So weak a leak never changes a spike, and without any the chain on the lattice is exact.
    monkeypatch.setattr("lowrank_lif.tuning.LATTICE_CELLS", 10)
    cells = LIF(1e6, 9.02, 0.0, 1.0), ll.Neuron(lambda v: 0 * v, 10.0, 9.02, 0.0, 1.0)
    leaky, perfect = (ll.solve(two([x] * 2, [(5000.0, 0.15)], 0.8), 3e-3) for x in cells)
    with pytest.warns(ll.AccuracyWarning, match="from the mesh"):
        found = leaky.covariance(0, 1, 5.0)
    misses = np.abs(found.values - perfect.covariance(0, 1, 5.0).values)
    assert 3e-3 * found.values[found.lags != 0].max() < misses.max() < found.error


@pytest.mark.slow
def test_the_atoms_of_one_step_meet_the_steps_of_the_next():
    sources = [Poisson(167e3, 0.1, 0), Poisson(27.2e3, -0.6, 0)]
    population = Population([LIF(14.0, 7.2, 0.0)], sources, dt=0.5)
    passage = first_passage_on_a_grid(population, 2, 1e-6)
    assert 0.5 * ll.solve(population).intervals(0, 1.0).values == pytest.approx(passage, rel=2e-4)


@pytest.mark.slow
def test_the_first_step_from_the_reset_needs_the_whole_law_of_a_dense_input():
    sources = [Poisson(724e3, 0.0353, 0), Poisson(165e3, -0.147, 0)]
    population = Population([LIF(11.0, 33.4, 33.1)], sources, dt=0.25)
    jumps, chances = summed_input(sources, 0.25)
    at_once = chances[33.1 * np.exp(-0.25 / 11) + jumps >= 33.4].sum()
    assert 0.25 * ll.solve(population).intervals(0, 0.25).values[0] == pytest.approx(at_once, 1e-4)


def test_a_rarely_firing_partner_gives_weight_to_rare_events(monkeypatch):
    cells = [LIF(19.3, 18.1, 0.0, 2.0), LIF(2.87, 5.9, 0.0, 2.0)]
    population = two(cells, [(3578.0, 0.3), (61.0, -1.3)], 0.62)

    def synchrony():
        control = ll.solve(population)._control
        solved = control.engine.solved((0, 1), control.usual)
        return Conditioning(solved, True).at_steps({0: 0, 1: 1}, Lags(0, 0))

    found = synchrony()
    monkeypatch.setattr("lowrank_lif.reduction.full_model.RARE_EVENTS", 1e-8)
    assert found == pytest.approx(synchrony(), rel=1.5e-4)


def test_a_partners_spike_selects_fast_runs_whose_lattice_arrives():
    cells = [LIF(12.3, 16.0, -3.0, 2.0), LIF(39.6, 13.8, 1.65, 5.0)]
    control = ll.solve(two(cells, [(1250.0, 0.7)], 0.976), tol=1e-2)._control
    third = control.usual.level.finer()

    def next_step(mesh):
        solved = control.engine.solved(
            (0, 1), Resolution.of(third.accuracy)._replace(meshes=((0, third), (1, mesh)))
        )
        return Conditioning(solved, True).at_steps({0: 0, 1: 1}, Lags(1, 0))

    # Meshes that erase the lattice agree with each other, and are all off by over 1.5 %.
    right = next_step(third.with_detail(Detail(widest=0.4)))
    assert next_step(third.finer().finer()) == pytest.approx(right, rel=3e-3)


def test_an_agreement_by_luck_is_not_trusted_where_a_third_level_is_out_of_reach():
    control = ll.solve(Population([LIF(15.0, 15.0, 0.0, 1.0)], [Poisson(600.0, 1.5, 0)]))._control

    def measure(at):
        if (aim := at.resolution.level.accuracy) < control.usual.level.accuracy:
            raise TooLargeError("Past the limit.")
        return Measured(1.004 if aim > control.first.level.accuracy else 1.0, 1.0)

    with pytest.warns(ll.AccuracyWarning, match="from the mesh. The next refinement is out of"):
        control.converge(Statistic("it", Needs((0,)), measure))


@pytest.mark.parametrize("tau_syn", [0.0, 2.0])
def test_a_first_level_without_a_second_is_returned_with_a_warning(tau_syn):
    cell = LIF(15.0, 15.0, 0.0, 1.0, tau_syn=tau_syn)
    state = ll.solve(Population.from_moments([cell], 12.0, 5.0, 0.0, 0.2))
    control = state._control

    def measure(at):
        if at.resolution.level.accuracy < control.first.level.accuracy:
            raise TooLargeError("Past the limit.")
        rate = at.per_second * at.chain(0).rate
        return Measured(rate, rate)

    # It is judged from a rougher mesh, and counts as unconfirmed.
    found = control.attempt(Statistic("the rate", Needs((0,)), measure), 1e-3)
    assert found.obstacles == {"mesh": "The next refinement is out of reach: Past the limit."}
    assert abs(found.values - state.rates[0]) < found.errors < 0.01 * found.values


def test_a_growing_change_is_not_taken_for_convergence():
    # Each change is well within tol, but together they are not.
    values = iter([1.0, 1.00009, 1.00025, 1.0007, 1.0013, 1.0014, 1.0014])
    control = ll.solve(Population([LIF(15.0, 15.0, 0.0)], [Poisson(600.0, 1.5, 0)]))._control
    found = control.converge(Statistic("it", Needs((0,)), lambda _: Measured(next(values), 1.0)))
    assert found.values == 1.0014


def test_no_rate_is_left_inside_the_refractory_period():
    state = ll.solve(Population([LIF(31.0, 9.4, 8.93, 2.0)], [Poisson(4130.0, 0.3, 0)]), 1e-2)
    assert np.abs(state.conditional_rate(0, 0, 2.0).values[21:]).max() < 1e-9


def test_lags_are_counted_as_a_simulation_counts_them():
    population = Population([LIF(15.0, 15.0, 0.0)], [Poisson(2e4, 0.1, 0)])
    state = ll.solve(population, 1e-2)
    assert len(state.covariance(0, 0, np.float32(0.7)).lags) == 15
    assert len(state.intervals(0, np.float32(0.7)).times) == 7
    for call in (state.covariance, lambda i, _, time: state.intervals(i, time), state.correlation):
        with pytest.raises(ValueError, match="steps"):
            call(0, 0, 1e308)


SPARSE_PAIRS = {
    "LIF": two([LIF(10.0, 15.0, 0.0, 2.0)] * 2, [(1500.0, 1.1), (150.0, -3.0)], 0.5),
    "QIF": two([ll.QIF(10.0, 0.0, 15.0, 35.0, 0.0)] * 2, [(2000.0, 0.8), (400.0, -1.6)], 0.4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPARSE_PAIRS)
def test_moments_of_different_neurons_need_no_cells_for_a_faint_lattice(name, monkeypatch):
    rough = ll.solve(SPARSE_PAIRS[name], 3e-3)
    for j in (0, 1):
        level = rough._control.at(Needs.of_spikes(0, j)).resolution.level
        assert level.detail.from_reset == (j == 0)
    found, rates = rough.covariance(0, 1, 20.0), rough.rates
    monkeypatch.setattr(VoltageDiscretisation, "ripples_cancel", lambda *_: False)
    fine = ll.solve(SPARSE_PAIRS[name], 3e-3)
    right = fine.covariance(0, 1, 20.0).values
    for part in (found.lags == 0, found.lags != 0):
        assert np.abs(found.values - right)[part].max() < 3e-3 * right[part].max()
    assert np.abs(rates - fine.rates).max() < rough.rates_error[0]
    seen = ll.simulate(SPARSE_PAIRS[name], 3e5, seed=1)
    assert abs(rates[0] - seen.rates[0]) < 4 * seen.rates_error[0]


def test_a_constant_drift_is_no_upswing():
    def has_upswing(cell):
        engine = ll.solve(Population([cell], [Poisson(500.0, 0.5, 0)]))._control.engine
        return diagnose(engine.chain(0, Level(1e-2)).motion).has_upswing

    assert has_upswing(ll.QIF(10.0, 0.0, 15.0, 35.0, 0.0))
    assert not has_upswing(ll.QIF(10.0, 0.0, 15.0, 15.5, 0.0))
    for drive in (3.0, 17.0, 41.0):
        assert not has_upswing(ll.Neuron(lambda v: 0 * v, 10.0, 15.0, 0.0, drive=drive))


@pytest.mark.slow
def test_a_third_cumulant_whose_first_levels_gain_little():
    # The changes from level to level are 1.0, 1.3, 0.2 and 0.1 times tol.
    shared = [Poisson(2832.0, 0.23, (0, 1, 2)), Poisson(1548.0, -0.276, (0, 1, 2))]
    own = [Poisson(r, w, i) for i in range(3) for r, w in ((12168.0, 0.23), (6650.0, -0.276))]
    triple = Population([LIF(16.0, 20.0, 0.0, 2.0)] * 3, shared + own)
    found, right = (ll.solve(triple, tol).third_cumulant(0, 1, 2, 5.0) for tol in (1e-3, 3e-5))
    first, second = np.ix_(found.lags, found.lags)
    ties = 1 * (first == 0) + (second == 0) + (first == second)
    for part in (ties == 0, ties == 1, ties == 3):
        assert np.abs(found.values - right.values)[part].max() < 1e-3 * right.values[part].max()


@pytest.mark.slow
def test_three_spikes_at_once_need_the_rarest_shared_events(monkeypatch):
    # Five shared events in one step make up 4e-6 of the input's variance, and 2e-3 of this moment.
    shared = [Poisson(666.0, 1.01, (0, 1, 2)), Poisson(22.7, -4.04, (0, 1, 2))]
    own = [Poisson(r, w, i) for i in range(3) for r, w in ((1183.0, 1.01), (40.3, -4.04))]
    triple = Population([LIF(12.4, 20.0, 5.0, 2.0)] * 3, shared + own)
    found = ll.solve(triple).moment(0, 1, 2, times=[0.0] * 3)
    monkeypatch.setattr("lowrank_lif.reduction.full_model.RARE_EVENTS", 1e-8)
    assert abs(found - ll.solve(triple).moment(0, 1, 2, times=[0.0] * 3)) < found.error


def test_late_levels_lay_no_cells_for_a_lattice_far_below_tol():
    sources = [Poisson(4550.0, 0.43, 0), Poisson(524.0, -1.72, 0)]
    control = ll.solve(Population([LIF(12.8, 20.0, 0.0, 2.0)], sources))._control
    third = control.first.level.finer().finer()
    assert control.engine.chain(0, third.finer()).size < 2 * control.engine.chain(0, third).size
