"""The method and the findings of Deniz & Rotter, against matrices that are written out here."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from cases import CELL, paper_neurons, stored
from scipy.stats import poisson

import lowrank_lif as ll

# Coarse bins and low ranks are meant to miss the tolerance.
missing_tol = pytest.mark.filterwarnings("ignore:With your mesh:lowrank_lif.AccuracyWarning")

# A small pair of unequal neurons on bins of 1 mV, with jumps of +1 and −2 mV.
DT, FOOT, REACH = 0.5, -4, 40
SMALL = [ll.LIF(10.0, 7.0, 0.0, 1.0), ll.LIF(14.0, 9.0, 1.0, 0.5)]
MEANS = {(0,): (0.2, 0.02), (1,): (0.15, 0.01), (0, 1): (0.25, 0.04)}  # events a step
PAIR = ll.Population(
    SMALL,
    [
        ll.Poisson(1000 * mean / DT, weight, targets)
        for targets, means in MEANS.items()
        for mean, weight in zip(means, (1.0, -2.0), strict=True)
    ],
    dt=DT,
)
MESH = ll.Mesh.uniform(dv=1.0, v_min=FOOT)
JUMPS = np.arange(-REACH, REACH + 1)


def jump_law(targets):
    """The exponential of the generator, applied to no jump."""
    (up, down), eye = MEANS[targets], np.eye(len(JUMPS))
    generator = up * np.eye(len(JUMPS), k=-1) + down * np.eye(len(JUMPS), k=2) - (up + down) * eye
    return scipy.linalg.expm(generator)[:, REACH]


class Bins:
    """One neuron's matrices. The states are its bins, the step of a spike, and the refractory."""

    def __init__(self, i):
        cell = SMALL[i]
        self.edges = edges = np.arange(FOOT, cell.v_th + 1)
        self.count, self.held = len(edges) - 1, round(cell.t_ref / DT) + 1
        self.size, self.private = self.count + self.held, jump_law((i,))
        self.reset = 0.5 * (np.abs(edges[:-1] + 0.5 - cell.v_reset) < 1)
        shrunk = edges * np.exp(-DT / cell.tau_m)
        overlap = np.minimum(edges[1:, None], shrunk[1:]) - np.maximum(
            edges[:-1, None], shrunk[:-1]
        )
        self.decay = np.maximum(overlap, 0) / np.diff(shrunk)

    def shifted(self, jump):
        """Jump and threshold: the last row is the spike."""
        return np.eye(self.count + 1)[:, np.clip(np.arange(self.count) + jump, 0, self.count)]

    def step(self, moves, between=None):
        count, decay = self.count, self.decay if between is None else between @ self.decay
        step = np.zeros((self.size, self.size))
        step[count:, count:] = np.eye(self.held, k=-1)
        step[: count + 1, :count] = moves @ decay
        step[: count + 1, -1] = moves @ decay @ self.reset
        return step

    def moves(self, shared):
        return sum(p * self.shifted(shared + j) for j, p in zip(JUMPS, self.private, strict=True))

    def mean_moves(self):
        return sum(p * self.moves(j) for j, p in zip(JUMPS, SHARED, strict=True))


SHARED, BINS = jump_law((0, 1)), [Bins(0), Bins(1)]


def over_shared_jumps(factor):
    terms = zip(JUMPS, SHARED, strict=True)
    return sum(p * np.kron(factor(0, j), factor(1, j)) for j, p in terms if p > 1e-16)


def leading(matrix):
    values, vectors = np.linalg.eig(matrix)
    k = np.argmax(np.abs(values))
    return values[k].real, vectors[:, k].real


@pytest.fixture(scope="module")
def joint_step():
    return over_shared_jumps(lambda i, shared: BINS[i].step(BINS[i].moves(shared)))


def test_the_operators_are_the_papers():
    chain, bins = ll.solve(PAIR, mesh=MESH).chain(0), BINS[0]
    count, jump = bins.count, chain.jump.toarray()
    assert np.allclose(chain.voltages[:count], bins.edges[:-1] + 0.5)
    assert np.allclose(chain.decay.toarray()[:count, :count], bins.decay, rtol=0, atol=1e-13)
    law = np.convolve(bins.private, SHARED)[2 * REACH - 3 : 2 * REACH + 13]
    assert np.allclose(jump[1:17, 4], law, rtol=0, atol=1e-13)  # on past the threshold
    assert np.all(chain.threshold.toarray()[count, count : -bins.held] == 1)
    assert np.allclose(chain.step.toarray(), bins.step(bins.mean_moves()), rtol=0, atol=1e-13)


def test_the_operators_stay_sparse_on_the_finest_grid():
    chain = ll.solve(paper_neurons(), mesh=ll.Mesh.uniform(0.01, -15.0)).chain(0)
    decay, jump, threshold, step = chain.decay, chain.jump, chain.threshold, chain.step
    assert chain.mesh_states == 3000
    assert all(scipy.sparse.issparse(m) and m.nnz < 0.06 * 3000**2 for m in (decay, jump, step))
    assert abs(threshold @ jump @ decay - step).max() < 1e-11


def test_the_two_constructions_of_the_joint_jump_agree(joint_step):
    counts = np.ix_(*[np.arange(11)] * 6)
    means = np.concatenate(list(MEANS.values()))
    chances = reduce(np.multiply, map(poisson.pmf, counts, means))
    first, second, shared = (counts[k] - 2 * counts[k + 1] for k in (0, 2, 4))
    places = (first + shared + REACH) * len(JUMPS) + second + shared + REACH
    six_fold = np.bincount(places.ravel(), chances.ravel(), len(JUMPS) ** 2).reshape(len(JUMPS), -1)
    by_shared = over_shared_jumps(lambda i, jump: np.roll(BINS[i].private, jump))
    assert np.abs(six_fold.ravel() - by_shared).max() < 1e-13

    steps = [np.array([bins.step(bins.shifted(jump)) for jump in JUMPS]) for bins in BINS]
    dense = np.einsum("ab,aij,bkl->ikjl", six_fold, *steps, optimize=True).reshape(joint_step.shape)
    assert np.abs(dense - joint_step).max() < 1e-12
    assert np.abs(dense - ll.solve(PAIR, mesh=MESH).operator().to_dense()).max() < 1e-12


@missing_tol
def test_the_full_basis_equals_a_dense_eigenvector(joint_step):
    state, (first, second) = ll.solve(PAIR, mesh=MESH, basis="full"), BINS
    joint = leading(joint_step)[1].reshape(first.size, second.size)
    joint /= joint.sum()
    assert np.abs(state.joint().to_dense() - joint).max() < 1e-8
    rates = np.array([joint[first.count].sum(), joint[:, second.count].sum()]) * 1000 / DT
    assert state.rates == pytest.approx(rates, rel=1e-10)
    step, given = first.step(first.mean_moves()), joint[:, second.count]
    later = np.array([(np.linalg.matrix_power(step, k) @ given)[first.count] for k in range(21)])
    expected = later * (1000 / DT) ** 2 - rates.prod()
    assert np.abs(state.covariance(0, 1, 10.0).values[20:] - expected).max() < 1e-6 * expected.max()


@pytest.mark.filterwarnings("ignore:The reduced model:lowrank_lif.AccuracyWarning")
@pytest.mark.parametrize("basis", ["right_singular", "left_singular"])
def test_the_reduced_operator_and_its_diagnostics_are_the_papers(basis, joint_step):
    ranks = (8, 10)
    reduced = ll.solve(PAIR, mesh=MESH, basis=basis, rank=ranks).reduced()
    vectors, trials = [], []
    for k, (bins, rank) in enumerate(zip(BINS, ranks, strict=True)):
        threshold = np.column_stack([np.eye(bins.count), bins.reset])
        lefts, values, rights = np.linalg.svd(threshold @ bins.mean_moves() @ bins.decay)
        x = (rights.T if basis == "right_singular" else lefts)[:, :rank]
        vectors.append(x * np.sign(x.sum(axis=0)))
        trials.append(scipy.linalg.block_diag(vectors[k], np.eye(bins.held)))
        assert np.allclose(reduced.basis_values[k], values[:rank])
        assert np.allclose(reduced.trial[k], trials[k]) and np.allclose(reduced.test[k], trials[k])

    def factor(i, shared):
        step = BINS[i].step(BINS[i].moves(shared), between=vectors[i] @ vectors[i].T)
        return trials[i].T @ step @ trials[i]

    operator = over_shared_jumps(factor)
    value, omega = leading(operator)
    omega = omega.reshape(reduced.coupling.shape)
    omega /= (trials[0] @ omega @ trials[1].T).sum()
    joint = (trials[0] @ omega @ trials[1].T).ravel()
    tail = vectors[0][:, 2:] @ omega[2:8, 3:10] @ vectors[1][:, 3:].T
    assert reduced.ranks == ranks
    assert np.abs(reduced.operator.to_dense() - operator).max() < 1e-7
    assert np.abs(reduced.coupling - omega).max() < 1e-7
    assert abs(value - 1) > 1e-5 and reduced.eigenvalue == pytest.approx(value, abs=1e-8)
    assert reduced.negative_mass == pytest.approx(-joint[joint < 0].sum(), rel=1e-4)
    residual = np.linalg.norm(joint_step @ joint - joint) / np.linalg.norm(joint)
    assert reduced.residual == pytest.approx(residual, rel=1e-4)
    assert reduced.lost_mass(2, 3) == pytest.approx(tail.sum(), rel=1e-4)
    assert reduced.remainder(2, 3) == pytest.approx(np.abs(tail).sum(), rel=1e-4)
    assert reduced.lost_mass(10) == reduced.remainder(10) == 0


@pytest.mark.slow
@missing_tol
def test_the_papers_pair_converges_as_the_bins_shrink():
    def solved(dv, **options):
        return ll.solve(paper_neurons(), 1e-2, mesh=ll.Mesh.uniform(dv, -15.0), **options)

    rates = [solved(dv).rates[0] for dv in (0.1, 0.05, 0.025)]
    assert rates[0] == pytest.approx(17.86, abs=0.005)
    assert rates[0] > rates[1] > rates[2] == pytest.approx(17.8335, abs=0.006)
    # These ranks are high enough to leave the bins' error alone.
    peaks = [
        solved(dv, basis="right_singular", rank=rank).covariance(0, 1, 0.0).values[0]
        for dv, rank in ((0.1, 100), (0.05, 200))
    ]
    assert peaks[0] == pytest.approx(11930, abs=10)
    assert 0 < 12503 - peaks[1] < 0.5 * (12503 - peaks[0])


def test_balanced_meets_at_rank_20_what_the_papers_basis_misses_at_50():
    population, data = stored("pair_c09")
    fine = data["fine_covariance_01"]
    ours = ll.solve(population, rank=20).covariance(0, 1)
    assert np.abs(ours.values - fine).max() < 1e-3 * fine.max()
    state = ll.solve(population, mesh=ll.Mesh.uniform(0.1, -15.0), basis="right_singular", rank=50)
    with pytest.warns(ll.AccuracyWarning, match="With your mesh"):
        papers = state.covariance(0, 1)
    assert papers.error == pytest.approx(np.abs(papers.values - fine).max(), rel=0.05)
    assert abs(papers.values.max() / 11930 - 1) > 1e-3  # nor does it reach its own bins' answer


@pytest.mark.parametrize(
    ("cell", "mu", "sigma"),
    [
        (CELL, [10.0, 13.0], 6.0),
        (CELL, 12.0, [5.0 / np.sqrt(2), 5.0]),
        (replace(CELL, tau_m=10.0), 12.0, 6.0),
        (replace(CELL, v_th=17.0), 12.0, 5.0),
    ],
    ids=["mu", "sigma", "tau_m", "v_th"],
)
def test_the_neuron_that_fires_less_fires_later(cell, mu, sigma):
    state = ll.solve(ll.Population([cell, CELL], paper_neurons(mu=mu, sigma=sigma).sources), 1e-2)
    covariance = state.covariance(0, 1, 5.0)
    assert state.rates[0] < state.rates[1]
    after, before = (covariance.values[sign * covariance.lags > 0].sum() for sign in (1, -1))
    assert after > 1.5 * before > 0


def test_the_peak_grows_with_c():
    found = [ll.solve(paper_neurons(c=c), 1e-2).covariance(0, 1, 1.0) for c in (0.1, 0.5, 0.9)]
    assert all(np.allclose(c.values, c.values[::-1], rtol=0, atol=c.error) for c in found)
    assert np.all(np.diff([c.values[10] for c in found]) > 0)
    assert np.all(np.diff([c.synchrony for c in found]) > 0)


def test_transfer_is_nearly_linear_at_a_high_rate_and_far_from_it_at_a_low_one():
    def over_linear(c, **moments):
        found = ll.solve(paper_neurons(c=c, **moments), 1e-2).correlation(0, 1)
        return found / (c * ll.diffusion.correlation_slope(CELL, **moments))

    high, low = {"mu": 10.503, "sigma": 5.562}, {"mu": -0.657, "sigma": 7.779}
    assert over_linear(0.02, **low) == pytest.approx(1, abs=0.1)
    assert over_linear(0.7, **high) == pytest.approx(1, abs=0.1)
    assert over_linear(0.7, **low) > 2


def test_the_rate_approaches_siegerts():
    rates = [
        ll.solve(paper_neurons(1, c=0.0, h=h, dt=dt), 1e-4).rates[0]
        for h, dt in ((0.1, 0.05), (0.05, 0.0125), (0.025, 0.003125))
    ]
    gaps = ll.diffusion.rate(CELL, mu=12.0, sigma=5.0) - np.array(rates)
    # The gap is of first order in h and in the root of dt.
    assert gaps[1:] / gaps[:-1] == pytest.approx(0.5, abs=0.06)
