"""Bases as plug-ins, the view of the chain that they get, and the convergence study."""

import numpy as np
import pytest
from cases import CELL, paper_neurons
from matplotlib.figure import Figure

import lowrank_lif as ll
from lowrank_lif import tuning
from lowrank_lif.convergence.error_control import ErrorControl

pytestmark = pytest.mark.filterwarnings("ignore:With your mesh:lowrank_lif.AccuracyWarning")

PAIR = paper_neurons(c=0.5, h=0.5, dt=0.5)
MESH = ll.Mesh.uniform(dv=1.0, v_min=-10.0)
BINS, STATES, TOL = 25, 28, 0.05


def solved(basis, rank=None, population=PAIR, mesh=MESH):
    return ll.solve(population, TOL, mesh=mesh, basis=basis, rank=rank)


def curve(state):
    return state.covariance(0, 1, 5.0).values


def cosines(chain, rank):
    places = (np.arange(chain.mesh_states) + 0.5) / chain.mesh_states
    return np.cos(np.pi * np.outer(places, np.arange(rank)))


def mixed(size, seed):
    return np.eye(size) + 0.1 * np.random.default_rng(seed).standard_normal((size, size))


def amplifying(gain):
    """One trial vector, and a test vector that sees it grow by `gain` in a step."""
    step, trial = solved("full").chain(0).step, np.linspace(1.0, 2.0, STATES)
    test = np.linalg.lstsq(np.array([trial, step @ trial]), [1.0, gain])[0]
    return trial[:, None], test[:, None]


@pytest.fixture(scope="module", autouse=True)
def shared_judges():
    """Solve once for all tests the adaptive state that gives the error of each fixed basis."""
    judges, make = {}, ErrorControl.judge_on

    def judge_on(control, mesh):
        return judges.setdefault((control.population, control.tol, mesh), make(control, mesh))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ErrorControl, "judge_on", judge_on)
        yield


@pytest.fixture(scope="module")
def exact():
    return curve(solved("full"))


@pytest.mark.parametrize("mesh", [MESH, ll.Mesh.uniform(2.3, -10.0, degree=2), None], ids=str)
@pytest.mark.parametrize(
    ("cell", "inhibition"),
    [
        (ll.LIF(10.0, 15.0, 2.3, 0.0, v_rest=17.0, v_min=-3.0), ll.Poisson(500.0, -0.7, (0,))),
        (CELL, ll.Poisson(100.0, 0.05, (0,), reversal=-10.0)),
    ],
    ids=["driven", "conductance"],
)
def test_the_stages_multiply_to_the_step(cell, inhibition, mesh):
    population = ll.Population([cell], [ll.Poisson(900.0, 1.0, (0,)), inhibition])
    state = ll.solve(population, TOL, mesh=mesh)
    chain = state.chain(0)
    stages = chain.threshold, chain.jump, chain.decay
    assert abs(stages[0] @ stages[1] @ stages[2] - chain.step).max() < 1e-9
    assert all(np.allclose(matrix.sum(axis=0), 1) for matrix in (*stages, chain.voltage_step))
    assert np.allclose(chain.step.toarray(), state.operator(0).to_dense())
    assert np.array_equal(chain.voltages, state.voltages(0))


@pytest.mark.parametrize(
    "basis",
    [
        "right_singular",
        "left_singular",
        "eigen",
        mixed(BINS, 0),
        (mixed(STATES, 1), mixed(STATES, 2)),
    ],
    ids=["right", "left", "eigen", "matrix", "pair"],
)
def test_a_complete_basis_changes_nothing(basis, exact):
    state = solved(basis, rank=1000)
    assert np.abs(curve(state) - exact).max() < 1e-5 * exact.max()
    reduced = state.reduced()
    trial, test = reduced.trial[0], reduced.test[0]
    sizes = np.outer(np.linalg.norm(test, axis=0), np.linalg.norm(trial, axis=0))
    assert np.all(np.abs(test.T @ trial - np.eye(STATES)) < 1e-10 * sizes)
    assert reduced.eigenvalue == pytest.approx(1, abs=1e-7) and reduced.residual < 1e-6


def test_a_users_pair_is_a_petrov_galerkin_projection():
    vectors = cosines(solved("full").chain(0), 18)
    trial = vectors @ mixed(18, 3) * np.geomspace(1e-3, 1e3, 18)
    state = solved((trial, vectors * np.linspace(1.0, 1.1, BINS)[:, None]))
    with pytest.warns(ll.AccuracyWarning):
        curve(state)
    reduced = state.reduced()
    assert np.allclose(reduced.trial[0][:BINS, :18], trial)
    lift, restrict = np.kron(*reduced.trial), np.kron(*reduced.test).T
    image = restrict @ (state.operator() @ (lift @ reduced.coupling.ravel()))
    for found in (reduced.operator @ reduced.coupling, reduced.eigenvalue * reduced.coupling):
        assert np.abs(lift @ (found.ravel() - image)).max() < 1e-7


def test_the_balanced_basis_can_be_read_and_handed_back():
    state = solved("balanced", 8)
    reduced = state.reduced()
    assert "rank 8 × 8 for 28 × 28 states; leading eigenvalue 1.00000000" in repr(reduced)
    assert np.all(np.diff(reduced.basis_values[0]) <= 0)
    assert reduced.lost_mass(0) == pytest.approx(1) and abs(reduced.lost_mass(1)) < 1e-12
    again = curve(solved((reduced.trial[0], reduced.test[0])))
    assert np.abs(again - curve(state)).max() < 1e-4 * again.max()


@pytest.mark.filterwarnings("ignore:The reduced model:lowrank_lif.AccuracyWarning")
def test_a_function_is_called_once_for_equal_neurons_and_gets_each_rank():
    calls = []
    state = solved(
        lambda *given: calls.append(given[1]) or cosines(*given),
        [16, 16, 18],
        paper_neurons(3, 0.5, h=0.5, dt=0.5),
    )
    curve(state)
    assert state.rates[0] == state.rates[1] != state.rates[2]
    assert state.reduced(2, 0).ranks == (18, 16)
    assert sorted(calls) == [16, 18]


@pytest.mark.filterwarnings("ignore:The reduced model:lowrank_lif.AccuracyWarning")
def test_the_papers_basis_serves_on_the_adaptive_mesh_and_for_any_statistic():
    triple = paper_neurons(3, c=0.3, h=0.5, dt=1.0)
    rank = ll.solve(triple, 1e-2, basis="right_singular").chain(0).mesh_states - 3
    state, default = (
        ll.solve(triple, 1e-2, basis="right_singular", rank=rank),
        ll.solve(triple, 1e-2),
    )
    for ask in (
        lambda s: s.covariance(0, 1, 5.0).values,
        lambda s: s.spectrum(0, 1, [0.0, 50.0]).values,
        lambda s: s.density(0, 1, resolution=1.0).values,
        lambda s: s.moment(0, 1, 2, times=[0.0, 1.0, 2.0]),
        lambda s: s.cv,
    ):
        expected = ask(default)
        assert np.abs(ask(state) - expected).max() < 0.02 * np.abs(expected).max()


def test_large_chains_get_the_same_bases_from_sparse_solvers(monkeypatch):
    monkeypatch.setattr(tuning, "DENSE_STATES", 100)
    mesh, one = ll.Mesh.uniform(0.1, -4.0), paper_neurons(1, c=0.0, dt=0.5)
    state = solved("right_singular", 30, one, mesh)
    values = np.linalg.svd(state.chain(0).voltage_step.toarray(), compute_uv=False)
    assert np.allclose(state.reduced().basis_values[0], values[:30])
    assert solved("eigen", 5, one, mesh).rates == pytest.approx(
        solved("full", None, one, mesh).rates
    )


def test_the_eigenbasis_reports_its_instability():
    state = solved("eigen", 50, paper_neurons(), ll.Mesh.uniform(0.1, -15.0))
    with pytest.raises(ll.AccuracyError, match=r'basis="eigen".* unstable'):
        curve(state)


@pytest.mark.filterwarnings("ignore:The reduced model:lowrank_lif.AccuracyWarning")
def test_a_joint_distribution_too_fine_to_judge_has_an_infinite_error(monkeypatch):
    monkeypatch.setattr(tuning, "MAX_JOINT_STATES", BINS)
    state = solved("right_singular", 20)
    with pytest.warns(ll.AccuracyWarning, match="unknown"):
        joint = state.joint()
    assert joint.error == np.inf and joint.sum() == pytest.approx(1)


def test_an_unstable_basis_of_the_users_is_named():
    with pytest.warns(ll.AccuracyWarning, match=r"your basis at rank 1, is unstable.* 1\.005 "):
        solved(amplifying(1.005)).reduced(0)
    for gain, message in ((1.5, "unstable: it grows"), (-2, "unstable"), (-0.5, "no stationary")):
        with pytest.raises(ll.AccuracyError, match=message):
            curve(solved(amplifying(gain)))


@pytest.mark.parametrize(
    ("basis", "error", "message"),
    [
        (np.eye(24, 5), ValueError, r"wrong shape, \(24, 5\).* 25 .* 28"),
        (np.ones(BINS), ValueError, "wrong shape"),
        ((np.eye(BINS, 5), np.eye(BINS, 4)), ValueError, "wrong shape: trial"),
        (np.ones((BINS, 3)), ValueError, "rank-deficient: its 3 trial vectors span only 1"),
        (np.eye(BINS, 30), ValueError, "rank-deficient"),
        ((np.eye(BINS, 3), np.eye(BINS, 3, -1)), ValueError, "test vectors see only 2"),
        (np.full((BINS, 2), np.nan), ValueError, "NaN"),
        (1j * np.eye(BINS), TypeError, "complex"),
        (7, TypeError, "basis must be"),
    ],
)
def test_a_bad_basis_is_refused(basis, error, message):
    with pytest.raises(error, match=message):
        solved(basis)
    with pytest.raises(error, match=message):
        curve(solved(lambda chain, rank: basis))


@pytest.mark.filterwarnings("ignore:The reduced model:lowrank_lif.AccuracyWarning")
def test_a_study_measures_each_point_and_survives_a_failure(exact):
    bases = {"unstable": amplifying(1.5), "ours": "balanced", "paper": "right_singular"}
    study = ll.convergence_study(PAIR, [6, 14], bases, mesh=MESH, max_lag=5.0, tol=TOL)
    assert [(row.basis, row.rank) for row in study] == [(b, r) for b in bases for r in (6, 14)]
    assert all(np.isnan(row.covariance_error) and "unstable" in row.note for row in study.rows[:2])
    rest = np.arange(len(exact)) != len(exact) // 2
    for row in study.rows[2:]:
        misses = np.abs(curve(solved(bases[row.basis], row.rank)) - exact)
        worst = max(misses[rest].max() / exact[rest].max(), misses[~rest][0] / exact[~rest][0])
        assert row.covariance_error == pytest.approx(worst, rel=1e-3)
    assert len(repr(study).splitlines()) == 7
    ax = study.plot(Figure().subplots())
    assert ax.get_legend_handles_labels()[1] == list(bases)
    (row,) = ll.convergence_study(PAIR, 14, "balanced", mesh=MESH, reference="adaptive", tol=TOL)
    assert row.covariance_error > 10 * study.rows[3].covariance_error  # the bins' error shows


@pytest.mark.filterwarnings("ignore:With your:lowrank_lif.AccuracyWarning")
def test_a_study_of_three_neurons_and_of_any_statistic():
    cells = [ll.LIF(tau, 15.0, 0.0, 1.0) for tau in (10.0, 15.0, 20.0)]
    triple = ll.Population.from_moments(cells, mu=12.0, sigma=5.0, c=0.6, h=2.0, dt=1.0)
    options = {"bases": "balanced", "mesh": ll.Mesh.uniform(2.0, -6.0), "tol": 0.1}
    (whole,) = ll.convergence_study(triple, 4, neurons=(0, 1, 2), max_lag=3.0, **options)
    pairs = [(0, 1), (0, 2), (1, 2)]
    rows = [ll.convergence_study(triple, 4, neurons=x, max_lag=3.0, **options).rows for x in pairs]
    assert whole.covariance_error == pytest.approx(max(x.covariance_error for (x,) in rows), 0.02)

    def statistic(state):
        return {"third": state.third_cumulant(0, 1, 2, 1.0), "others": [state.rates]}

    study = ll.convergence_study(triple, [4, 8], statistic=statistic, **options)
    cut, full = (
        statistic(ll.solve(triple, 0.1, mesh=options["mesh"], **choice))["third"].values
        for choice in ({"basis": "balanced", "rank": 4}, {"basis": "full"})
    )
    low, high = (row.statistic_error for row in study)
    assert low == pytest.approx(abs(cut - full).max() / abs(full).max(), rel=1e-3)
    assert high < 0.1 * low
    assert "statistic error" in repr(study)
    assert "statistic" in study.plot(Figure().subplots()).get_ylabel()
    with pytest.raises(TypeError, match="function of a state"):
        ll.convergence_study(triple, statistic="cv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": [0]}, "ranks"),
        ({"ranks": []}, "at least one"),
        ({"bases": ["svd"]}, "basis='svd'"),
        ({"neurons": (0,)}, "two neurons"),
        ({"neurons": (0, 0)}, "named twice"),
        ({"reference": "exact"}, "reference='exact'"),
        ({"mesh": ll.Mesh.uniform(0.01, 0.0)}, 'reference="adaptive"'),
        ({"population": paper_neurons(c=0.0)}, "share no input"),
    ],
)
def test_a_bad_study_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ll.convergence_study(**{"population": PAIR, "mesh": MESH, **options})


def test_a_study_of_a_composite_is_refused():
    with pytest.raises(TypeError, match="Composite finds its own basis"):
        ll.convergence_study(ll.Switching([PAIR, PAIR], rates=[[0, 4.0], [2.5, 0]]))
