"""Probability is conserved in what the solver applies, and before anything is normalised."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from cases import CELL, paper_neurons
from hypothesis import Phase, example, find, given, settings
from hypothesis import strategies as st

import lowrank_lif as ll
from lowrank_lif.convergence.needs import Needs
from lowrank_lif.convergence.systems import SPIKES, VOLTAGES
from lowrank_lif.joint import transient as joint
from lowrank_lif.neuron import transient as alone
from lowrank_lif.neuron.level import Level
from lowrank_lif.statistics.low_rank_counts import LowRankCounts
from lowrank_lif.tensor.solvers.marginal_chain import Powers
from lowrank_lif.testing import populations

TOL = 1e-2
ROUND_OFF = 1e-9


def overlapping(size, cell):
    groups = [range(size), range(size - 1), range(1, size)][: 1 + 2 * (size > 2)]
    sources = [ll.Poisson(200.0, 1.0 - 0.1 * k, group) for k, group in enumerate(groups)]
    sources += [ll.Poisson(2000.0 + 100 * i, 0.3, i) for i in range(size)]
    return ll.Population([cell] * size, sources, dt=0.5)


def for_sizes_up_to_four(check, examples, cell=CELL, sizes=(1, 2, 3, 4), **narrowing):
    """Return a test of `check`. Equal neurons take a path of their own, and are never drawn."""

    @pytest.mark.parametrize("size", sizes)
    def test(size):
        @settings(max_examples=examples * settings.default.max_examples // 20)
        @given(populations(size, **narrowing))
        @example(replace(paper_neurons(size, c=0.6, h=0.25, dt=0.5), neurons=[cell] * size))
        @example(overlapping(size, cell))
        def holds(population):
            check(population)

        holds()

    return test


def check_the_solvers_operators(population):
    control, rng = ll.solve(population, TOL)._control, np.random.default_rng(0)
    for purpose in (SPIKES, VOLTAGES):
        system = control.engine.system(range(len(population)), control.first, purpose)
        solver, masses = system.solver, [mode.marginal.mass for mode in system.modes]
        # The conserved functional is the sum over the chain's own states, and no other.
        for mode, mass in zip(system.modes, masses, strict=True):
            assert mode.to_states().sum(axis=0) == pytest.approx(mass, abs=1e-7 * abs(mass).max())
        states = [m.represent(rng.dirichlet(np.ones(m.chain.size))) for m in system.modes]
        start = ll.TensorTrain([x[None, :, None] for x in states])
        before = start.contract(dict(enumerate(masses)))
        for operator in (solver.operator, solver.rough):
            after = (operator @ start).contract(dict(enumerate(masses)))
            assert after == pytest.approx(before, rel=ROUND_OFF)
        if len(masses) < 3 or solver.mass.size < 1e5:
            stepped = solver.kernel(False, np.float64, False).apply(start.to_dense())
            assert np.vdot(solver.mass, stepped) == pytest.approx(before, rel=ROUND_OFF)


def check_the_mass_of_an_evolution(population):
    driven = replace(population, neurons=[replace(n, drive=3.0) for n in population.neurons])
    start = [cell.v_reset for cell in population.neurons]
    evolution, seen = ll.evolve([(driven, 2.0), (population, 1.5)], start, TOL), {}

    def watched(module):
        masses = seen[module.__name__] = []
        return patch.object(module, "conserved", lambda mass: masses.append(mass) or mass)

    first = evolution._results.control.first
    with watched(alone), watched(joint):
        found = evolution._staged.at(range(len(start)), first, 3, 3).distribution
    for masses in seen.values():
        assert masses and masses == pytest.approx([1.0] * len(masses), abs=ROUND_OFF)
    assert found.sum() == pytest.approx(1, abs=ROUND_OFF)


def check_the_mass_of_counts(population):
    control, size = ll.solve(population, TOL)._control, len(population)
    needs = Needs(group := tuple(range(size)), counts=True, window=3 * population.dt)
    at = control.at(needs, control.first)
    counts = LowRankCounts(group, (1,) * size)._carry(at, 0.3, 3e-3, 3e-3)
    assert counts.sum() == pytest.approx(1, abs=ROUND_OFF)


LEAKY = {"models": ll.LIF, "kinds": ["fixed", "mip"]}
test_the_solvers_operators = for_sizes_up_to_four(check_the_solvers_operators, 2, **LEAKY)
test_the_mass_of_an_evolution = for_sizes_up_to_four(check_the_mass_of_an_evolution, 1, **LEAKY)
test_the_solvers_operators_of_any_model = pytest.mark.slow(
    for_sizes_up_to_four(check_the_solvers_operators, 8)
)
test_the_mass_of_an_evolution_of_any_model = pytest.mark.slow(
    for_sizes_up_to_four(check_the_mass_of_an_evolution, 4)
)
test_the_mass_of_counts = pytest.mark.slow(
    for_sizes_up_to_four(check_the_mass_of_counts, 4, **LEAKY)
)

FILTERS = {"cell": replace(CELL, tau_syn=2.0), "tau_syn": st.sampled_from([1.0, 4.0]), **LEAKY}
ADAPTATION = ll.Adaptation(20.0, 2.0, 0.2)
ADAPTS = {"cell": replace(CELL, adaptation=ADAPTATION), "adaptation": ADAPTATION, **LEAKY}
# One such neuron alone needs no joint solver: the test below has its step.
test_the_solvers_operators_with_filters = pytest.mark.slow(
    for_sizes_up_to_four(check_the_solvers_operators, 2, sizes=(2, 3, 4), **FILTERS)
)
test_the_solvers_operators_with_adaptation = pytest.mark.slow(
    for_sizes_up_to_four(check_the_solvers_operators, 2, sizes=(2, 3, 4), **ADAPTS)
)
test_the_mass_of_an_evolution_with_filters = pytest.mark.slow(
    for_sizes_up_to_four(check_the_mass_of_an_evolution, 1, sizes=(1, 2, 3), **FILTERS)
)
test_the_mass_of_counts_with_adaptation = pytest.mark.slow(
    for_sizes_up_to_four(check_the_mass_of_counts, 1, **ADAPTS)
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "further",
    [
        {"tau_syn": st.sampled_from([1e-6, 0.2, 15.0, (0.0, 5.0), (1.0, 5.0)])},
        {"tau_syn": 2.0, "psc": "alpha"},
        {"tau_syn": st.sampled_from([0.0, 2.0]), "adaptation": ADAPTATION},
    ],
    ids=["exponential", "alpha", "adapting"],
)
def test_the_step_of_further_variables_and_each_of_its_terms(further):
    @settings(max_examples=settings.default.max_examples // 4)
    @given(populations(2, **further))
    def holds(population):
        engine = ll.solve(population, TOL)._control.engine
        mode = engine.systems.build(engine.systems.unreduced([0, 1], [Level(0.03)] * 2)).modes[0]
        mass = mode.marginal.mass
        assert np.abs(mass @ mode.marginal.matrix - mass).max() < ROUND_OFF * mass.max()
        assert np.abs(mass @ mode.directions).max(initial=0.0) < 1e-6 * mass.max()

    holds()


def test_an_evolution_that_loses_mass_says_so(monkeypatch):
    advance = Powers.advance
    monkeypatch.setattr(Powers, "advance", lambda *given: 0.5 * advance(*given))
    with pytest.raises(ll.AccuracyError, match="total probability"):
        ll.evolve([(paper_neurons(1), 1.0)], tol=TOL).density(0, time=1.0)


@pytest.mark.parametrize("size", [3, 4])
def test_overlapping_groups_are_among_the_draws(size):
    def overlaps(population):
        groups = {frozenset(s.targets) for s in population.sources if 1 < len(s.targets) < size}
        return len(groups) == 2 and bool(frozenset.intersection(*groups))

    assert overlaps(
        find(
            populations(size),
            overlaps,
            settings=settings(phases=[Phase.generate], max_examples=100),
        )
    )
