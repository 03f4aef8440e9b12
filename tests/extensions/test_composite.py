"""Joint steps that users build, what chains offer them, and statistics of their own."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from cases import CELL, slow, solved
from scipy.interpolate import lagrange
from scipy.linalg import solve_discrete_lyapunov
from scipy.stats import norm, poisson

import lowrank_lif as ll

moments = partial(ll.Population.from_moments, dt=0.5)
PAIR = moments([CELL] * 2, 12.0, 5.0, 0.3, h=0.25)
FREE = replace(CELL, v_th=np.inf)


def unchanged(steps, chains):
    return steps[0]


def gap_junction(steps, chains):
    nodes = [-10.0, 5.0, 20.0]

    def pull(k):
        moves = [chains[k].moved(lambda v, to=to: v + 0.02 * (to - v)) for to in nodes]
        weights = [np.diag(lagrange(nodes, unit)(chains[1 - k].voltages)) for unit in np.eye(3)]
        terms = [{k: a, 1 - k: b} for a, b in zip(moves, weights, strict=True)]
        return ll.SumOfKronecker(np.ones(3), terms)

    return pull(0) @ pull(1) @ steps[0]


WAITS, ENDS = 0.9 * np.eye(4) + 0.1 * np.eye(4, k=-1), 0.1 * np.eye(4, k=3)


def renewal(steps, chains, weight=2.0):
    event = ll.SumOfKronecker([1.0], [[chain.moved(lambda v: v + weight) for chain in chains]])
    return steps[0].kron(WAITS) + (event @ steps[0]).kron(ENDS)


def test_a_gap_junction_gives_the_covariance_of_the_linear_equations():
    pair = moments([FREE] * 2, [4.0, 8.0], [5.0, 3.0], 0.0, h=0)
    pulls = np.array([[0.98, 0.02], [0, 1]]) @ np.array([[1, 0], [0.02, 0.98]])
    noise = pulls @ np.diag(pair.sigma**2 * 0.5 / 15) @ pulls.T
    right = solve_discrete_lyapunov(pulls * np.exp(-0.5 / 15), noise)
    found = ll.solve(ll.Composite(pair, gap_junction)).voltage_moment(0, 1, central=True)
    assert found == pytest.approx(right[0, 1], rel=1e-3) and 0 < found.error < 1e-3 * found


@pytest.mark.parametrize("weight", [2.0, slow(-15.0)])
def test_a_shared_renewal_process_gives_campbells_sum(weight):
    # The inhibition takes the voltage far below all that the population knows of.
    pair, decay, ended = moments([FREE] * 2, 4.0, 3.0, 0.0, h=0), np.exp(-0.5 / 15), np.eye(4)[0]
    later = decay * ENDS.sum(axis=0) @ np.linalg.solve(np.eye(4) - decay * (WAITS + ENDS), ended)
    right = weight**2 * 0.025 * ((1 + 2 * later) / (1 - decay**2) - 0.025 / (1 - decay) ** 2)
    state = ll.solve(ll.Composite(pair, partial(renewal, weight=weight)), 1e-2)
    assert state.voltage_moment(0, 1, central=True) == pytest.approx(right, rel=1e-2)


@pytest.mark.parametrize("build", [renewal, slow(gap_junction)])
def test_a_basis_agrees_with_all_states(build):
    composite = ll.Composite(PAIR, build)
    found, right = (
        ll.solve(composite, 3e-3, basis=x).covariance(0, 1, 10.0).values[21:]
        for x in ("balanced", "full")
    )
    assert found == pytest.approx(right, abs=3e-3 * right.max())


@pytest.mark.parametrize("cell", [CELL, slow(replace(CELL, tau_syn=2.0))])
def test_three_neurons_or_a_filter_left_unchanged_give_the_plain_results(cell):
    three = moments([cell] * 3, 13.0, 5.0, 0.4, h=0.25)
    neurons = (0, 1) if cell.tau_syn else (0, 1, 2)
    found, right = (ll.solve(x, 1e-2) for x in (ll.Composite(three, unchanged), three))
    assert found.count_cumulant(*neurons) == pytest.approx(right.count_cumulant(*neurons), 1e-2)


@pytest.mark.slow
def test_one_population_of_an_adapting_neuron_gives_the_plain_rate():
    alone = moments([replace(CELL, adaptation=ll.Adaptation(50.0, jump=3.0))], 16.0, 5.0)
    found, right = (ll.solve(x, 1e-2).rates for x in (ll.Composite(alone, unchanged), alone))
    assert found == pytest.approx(right, rel=1e-2)


def test_a_subclass_is_compared_and_written_by_its_arguments():
    class Clocked(ll.Composite):
        def __init__(self, populations, clock):
            super().__init__(populations, lambda steps, chains: steps[0].kron(self.clock))
            self.clock = np.array(clock)

    clocked = Clocked(PAIR, WAITS + ENDS)
    assert Clocked.from_json(clocked.to_json()) == clocked != Clocked(PAIR, np.eye(4))


def test_a_synapse_by_hand_is_the_librarys():
    def synapse(steps, chains):
        fired = np.isin(np.arange(len(chains[0].voltages)), chains[0].spiking) * 1.0
        jump = ll.SumOfKronecker(
            [1.0], [{1: chains[1].moved(lambda v: v + 3.0)}], steps[0].input_shape
        )
        given = [
            ll.SumOfKronecker([1.0], [{0: np.diag(x)}], jump.input_shape)
            for x in (fired, 1 - fired)
        ]
        return jump @ steps[0] @ given[0] + steps[0] @ given[1]

    found = ll.solve(ll.Composite(PAIR, synapse), 3e-3)
    right = ll.solve(replace(PAIR, synapses=[ll.Synapse(0, 1, 3.0, 0.5)]), 3e-3)
    assert found.rates == pytest.approx(right.rates, rel=3e-3)
    assert found.operator(0).ndim == 1
    with pytest.raises(ValueError, match="neuron 0 acts"):
        found.operator(1)


def test_the_users_mesh_and_rank_are_judged():
    composite = ll.Composite(PAIR, renewal)
    right = solved(composite, 1e-3).correlation(0, 1)
    for choices in ({"mesh": ll.Mesh.uniform(1.0, -15.0)}, {"rank": 4}):
        with pytest.warns(ll.AccuracyWarning):
            found = ll.solve(composite, **choices).correlation(0, 1)
        assert found.error == pytest.approx(abs(found - right), abs=2e-3 * right)


def fails(steps, chains):
    raise KeyError("mine")


@pytest.mark.parametrize(
    ("build", "kind", "message"),
    [
        (fails, ValueError, "build.*raised KeyError.*mine"),
        (lambda steps, _: 0.999 * steps[0], ValueError, "build returned does not conserve"),
        (lambda steps, _: steps[0].kron([[0.5, 0.5], [0.4, 0.5]]), ValueError, "does not conserve"),
        (lambda steps, _: steps[0].kron(np.ones((1, 2))), ValueError, "wrong shape"),
        (lambda _, chains: ll.SumOfKronecker([1.0], [[chains[0].step]]), ValueError, "wrong shape"),
        (lambda steps, _: None, TypeError, "must return an operator"),
    ],
)
def test_a_faulty_build_is_refused_at_once(build, kind, message):
    with pytest.raises(kind, match=message):
        ll.solve(ll.Composite(PAIR, build))


def test_a_mode_that_never_forgets_is_refused():
    state = ll.solve(ll.Composite(PAIR, lambda steps, _: steps[0].kron(np.eye(2))), 1e-2)
    with pytest.raises(ll.AccuracyError, match="no unique stationary state"):
        _ = state.rates


def test_a_saved_state_asks_for_its_build_again(tmp_path):
    (state := solved(ll.Composite(PAIR, renewal), 1e-3)).save(tmp_path / "state")
    with pytest.raises(ValueError, match=r"custom=.'build'"):
        ll.load(tmp_path / "state")
    assert ll.load(tmp_path / "state", {"build": renewal}).rates == pytest.approx(state.rates)
    # Nothing that was solved under one build may pass for the result of another.
    other = ll.load(tmp_path / "state", {"build": unchanged})
    assert other.rates == pytest.approx(solved(PAIR).rates, rel=2e-3)
    with pytest.raises(TypeError, match="never stored"):
        state.population.to_dict()


@pytest.mark.parametrize("tau_syn", [0.0, 2.0])
def test_the_steps_for_each_jump_average_to_the_step(tau_syn):
    cell = replace(CELL, tau_syn=tau_syn, drive=10.0)
    chain = ll.solve(ll.Population(cell, ll.Poisson(400.0, 1.0, 0), 0.5), 1e-2).chain(0)
    mean = sum(poisson.pmf(n, 0.2) * chain.step_for(n) for n in range(9))
    assert mean @ chain.stationary == pytest.approx(chain.stationary, abs=1e-6)
    assert chain.stationary[chain.spiking].sum() > 1e-3 and chain.dt == 0.5


def test_a_jump_needs_its_variable():
    cell = replace(CELL, tau_syn=(2.0, 5.0))
    chain = ll.solve(ll.Population(cell, ll.Poisson(1200.0, 1.0, 0), 0.5), 1e-2).chain(0)
    with pytest.raises(ValueError, match="variable that this chain lacks"):
        chain.step_for(-1.0)


@pytest.mark.parametrize("tau_syn", [0.0, 2.0])
def test_moved_shifts_the_free_voltages_and_fires_those_that_pass_threshold(tau_syn):
    chain = ll.solve(moments([replace(CELL, tau_syn=tau_syn)], 12.0, 5.0), 1e-2).chain(0)
    before, is_free = chain.stationary, chain.above(-1e3) * (chain.voltages != 0)
    after = chain.moved(lambda v: 0.5 * v + 1) @ before
    assert after @ chain.voltages == pytest.approx(before @ (is_free * (0.5 * chain.voltages + 1)))
    after = chain.moved(lambda v: v + 2.3) @ before
    assert (after - before)[chain.spiking].sum() == pytest.approx(before @ chain.above(12.7))
    assert after.sum() == pytest.approx(1.0)
    assert (chain.moved(lambda v: 3.0) @ before) @ chain.voltages == pytest.approx(
        3 * is_free @ before
    )
    for bad, message in ((np.negative, "falls"), (lambda v: v * np.nan, "finite")):
        with pytest.raises(ValueError, match=message):
            chain.moved(bad)


def test_a_statistic_of_ones_own_meets_a_closed_form():
    pair = moments([FREE] * 2, 0.0, 5.0, 0.6, h=0)
    spread = 5.0 * (0.5 / 15 / -np.expm1(-1 / 15)) ** 0.5

    def above(level):
        first, second = level.chains
        joint = level.joint.to_dense()
        return [first.above(0) @ joint @ second.above(0), first.above(2) @ joint.sum(axis=1)]

    found = ll.solve(pair).statistic(above)
    right = [0.25 + np.arcsin(0.6) / (2 * np.pi), norm.sf(2 / spread)]
    assert np.abs(found.values - right).max() <= found.error <= 1e-3 * right[0]
    assert found.budget.total == pytest.approx(found.error) and "largest" in repr(found)


def test_a_statistic_of_ones_own_keeps_the_order_and_gets_the_operator():
    state = solved(moments([CELL] * 2, [10.0, 14.0], 5.0, 0.3), 3e-3)

    def rate(level):
        later = (level.operator @ level.joint).marginal(0).to_dense()
        return later[level.chains[0].spiking].sum() * 1000 / level.chains[0].dt

    assert state.statistic(rate, 1, 0) == pytest.approx(state.rates[1], rel=3e-3)
    with pytest.raises(ValueError, match="shapes"):
        state.statistic(lambda level: level.chains[0].voltages, 0)
    with pytest.raises(ValueError, match="finite"):
        state.statistic(lambda level: np.nan, 0)


def test_a_statistic_of_ones_own_sees_the_further_modes():
    state = solved(ll.Composite(PAIR, renewal), 1e-3)
    found = state.statistic(lambda level: level.joint.marginal(1).to_dense(), 0)
    assert found.values == pytest.approx([0.25] * 4, rel=1e-3)
