"""Bases of the user's and the named ones in circuits, with `reduced` and the convergence study."""

import pickle

import numpy as np
import pytest
from cases import paper_neurons
from scipy.special import expit

import lowrank_lif as ll

pytestmark = pytest.mark.filterwarnings(
    "ignore:With your:lowrank_lif.AccuracyWarning",
    "ignore:The reduced model:lowrank_lif.AccuracyWarning",
)

TOL, MESH = 0.05, ll.Mesh.uniform(1.5, -9.0)


def circuit(*synapses, count=2):
    links = [ll.Synapse(*each) for each in synapses]
    return paper_neurons(count, c=0.5, h=0.5, dt=1.0, synapses=links)


ONE_WAY, LOOP = circuit((0, 1, 3.0, 1.0)), circuit((0, 1, 3.0, 3.0), (1, 0, -3.0, 1.0))


def tiring(jump):
    """A neuron fires into the last of four states, and recovers through the others."""
    fires = expit(2 * jump - 2 - np.arange(4.0))
    matrix = (0.5 * np.eye(4, k=1) + np.diag([1.0, 0.5, 0.5, 0.0])) * (1 - fires)
    matrix[2, 3] *= 2
    matrix[3] = fires
    return matrix


def shuffled_states(chain, rank):
    """A complete basis, with neither side orthogonal."""
    size, rng = len(chain.stationary), np.random.default_rng(0)
    return tuple(np.eye(size) + rng.normal(0, 0.3 / size**0.5, (2, size, size)))


def cosines(chain, rank):
    """A basis that does not conserve mass, as its test vectors lack the constant."""
    places = (np.arange(chain.mesh_states) + 0.5) / chain.mesh_states
    trial = np.cos(np.pi * np.outer(places, np.arange(rank)))
    return trial, trial * (1 + 0.3 * places**2)[:, None]


@pytest.mark.parametrize("basis", [shuffled_states, "left_singular", "eigen"])
def test_a_complete_basis_gives_the_fixed_point_of_the_dense_step(basis):
    sources = [ll.Poisson(600.0, 0.9, (0, 1)), ll.Poisson(600.0, 0.7, 0)]
    synapses = [ll.Synapse(0, 1, 1.0, 1.5), ll.Synapse(1, 0, -1.0, 0.5)]
    population = ll.Population([ll.MarkovNeuron(tiring, 3)] * 2, sources, 0.5, synapses=synapses)
    state = ll.solve(population, TOL, basis=basis)
    values, vectors = np.linalg.eig(state.operator().to_dense())
    right = vectors[:, np.argmax(values.real)].real.reshape(4, 4, -1).sum(axis=2)
    assert np.abs(state.joint().to_dense() - right / right.sum()).max() < 1e-8
    assert state.reduced().residual < 1e-8


@pytest.mark.slow
def test_a_complete_basis_changes_no_statistic():
    def everything(state):
        return [
            *(state.rates, state.cv, state.intervals(1, 40.0), state.fano_factor(1)),
            *(state.covariance(0, 1, 8.0), state.third_cumulant(0, 1, 1, 3.0)),
            *(state.spectrum(0, 1, [0.0, 40.0]), state.spike_counts(4.0)),
            *(state.density(0, 1, resolution=2.0), state.joint()),
        ]

    (row,) = ll.convergence_study(
        LOOP, 99, "right_singular", mesh=MESH, tol=TOL, statistic=everything
    )
    assert row.statistic_error < 1e-5


def test_a_circuit_is_projected_with_the_constant_among_the_test_vectors():
    given = []
    state = ll.solve(
        ONE_WAY, TOL, mesh=MESH, basis=lambda *x: given.append(x[0]) or cosines(*x), rank=8
    )
    reduced = state.reduced()
    for k, chain in enumerate(given):
        assert np.allclose(chain.step.toarray(), state.chain(k).step.toarray())
    assert len(given) == 2 and reduced.ranks == (8, 8)
    assert np.allclose(reduced.trial[1][:16, :8], cosines(given[1], 8)[0])
    for trial, test in zip(reduced.trial, reduced.test, strict=True):
        assert np.allclose(test.T @ trial, np.eye(10)) and np.allclose(test @ trial.sum(axis=0), 1)
    # The spiking state is kept exactly, and a delay of one step needs no further coordinates.
    lift, step = np.kron(*reduced.trial), state.operator().to_dense()
    assert np.allclose(lift.sum(axis=0) @ reduced.operator.to_dense(), lift.sum(axis=0))
    masses = lift @ reduced.coupling.ravel()
    defect = step @ masses - masses
    assert np.abs(np.kron(*reduced.test).T @ defect).max() < 0.02 * np.abs(defect).max()
    assert reduced.residual == pytest.approx(np.linalg.norm(defect) / np.linalg.norm(masses), 0.02)
    # A synapse changes nothing upstream of it.
    assert masses.reshape(18, 18)[16].sum() * 1000 == pytest.approx(state.rates[0])


def test_a_circuit_in_a_basis_has_an_error_and_is_saved(tmp_path):
    matrix = cosines(ll.solve(LOOP, TOL, mesh=MESH).chain(0), 10)
    state = ll.solve(LOOP, TOL, mesh=MESH, basis=matrix)
    found, right = state.covariance(0, 1, 5.0), ll.solve(LOOP, TOL).covariance(0, 1, 5.0)
    assert np.abs(found.values - right.values).max() <= found.error < 0.5 * right.values.max()
    state.save(tmp_path / "state.npz")
    assert np.array_equal(ll.load(tmp_path / "state.npz").covariance(0, 1, 5.0), found)
    reduced = pickle.loads(pickle.dumps(state.reduced()))
    assert reduced.ranks == (10, 10) and reduced.coupling.shape[0] > 12
    assert not reduced.trial[0][:, 12:].any()  # the spikes in flight
    assert np.allclose(reduced.operator @ reduced.coupling, reduced.coupling)


@pytest.mark.slow
def test_a_study_measures_a_pair_with_all_that_reach_it_and_errors_fall():
    population = circuit((2, 0, 3.0, 2.0), count=3)
    options = {"mesh": MESH, "max_lag": 5.0, "tol": TOL}
    study = ll.convergence_study(population, [4, 14], ["balanced", "right_singular"], **options)
    for low, high in (study.rows[:2], study.rows[2:]):
        assert high.covariance_error < 0.2 * low.covariance_error
    cut, full = (ll.solve(population, TOL, mesh=MESH, rank=rank).rates for rank in (4, 99))
    assert study.rows[0].rate_error == pytest.approx(np.abs(cut / full - 1)[:2].max(), rel=0.01)


def test_a_hopeless_basis_says_so_and_silences_no_neuron():
    def one_vector(gain, spiking):
        trial = np.linspace(1.0, 2.0, 18)
        trial[16] = spiking
        step = ll.solve(LOOP, TOL, mesh=MESH).chain(0).step
        test = np.linalg.lstsq(np.array([trial, step @ trial]), [1.0, gain])[0]
        return ll.solve(LOOP, TOL, mesh=MESH, basis=(trial[:, None], test[:, None]))

    with pytest.raises(ll.AccuracyError, match="neuron 0, with your basis at rank 1, is unstable"):
        one_vector(1.5, 1.0).reduced()
    with pytest.raises(ll.AccuracyError, match="neuron 0 has no positive rate"):
        one_vector(1.0, -1.0).conditional_rate(1, 0, 2.0)
