"""Small Markov chains, and their answers by other means."""

from functools import reduce

import numpy as np
import scipy.sparse
import scipy.special

import lowrank_lif as ll

CALM, SURGE = np.array([[0.99, 0.2], [0.01, 0.8]]), np.array([[0.6, 0.2], [0.4, 0.8]])


def up(size):
    return scipy.sparse.eye_array(size, k=-1)


def cycle(length):
    return np.roll(np.eye(length), 1, axis=0)


def product(*factors):
    return ll.SumOfKronecker([1.0], [factors])


def events(*pairs):
    return ll.SumOfKronecker.from_events(*zip(*pairs, strict=True))


def independent(laws):
    return ll.TensorTrain([np.reshape(law, (1, -1, 1)) / np.sum(law) for law in laws])


def factory(machines):
    return ll.SumOfKronecker([0.95, 0.05], [[CALM] * machines, [SURGE] * machines])


def separate_queues(count, size, load):
    arrivals = [(load, {k: up(size)}) for k in range(count)]
    return events(*arrivals, *[(1.0, {k: up(size).T}) for k in range(count)])


def line(count, size, arrival=1.0):
    services = [(1.5, {k: up(size).T, k + 1: up(size)}) for k in range(count - 1)]
    return events((arrival, {0: up(size)}), *services, (1.5, {count - 1: up(size).T}))


def ring(count, jobs):
    """A closed network, whose queue k serves at rate 1 + k / 5."""
    move = up(jobs + 1)
    return events(*[(1 + k / 5, {k: move.T, (k + 1) % count: move}) for k in range(count)])


def two_wells(barrier, queues, size):
    """A walk between two wells, at a pace that the first of some queues sets; and its law."""
    energy = barrier * (np.linspace(-1.2, 1.2, 41) ** 2 - 1) ** 2 + np.linspace(0, 1, 41)
    rises = np.diff(energy)
    hop = np.diag(np.exp(-rises / 2), -1) + np.diag(np.exp(rises / 2), 1)
    own = [
        (rate, {k + 1: x}) for k in range(queues) for rate, x in ((1, up(size)), (2, up(size).T))
    ]
    laws = [np.exp(-energy), *[0.5 ** np.arange(size)] * queues]
    return events((1.0, {0: hop, 1: np.diag(np.arange(1.0, size + 1))}), *own), independent(laws)


def gordon_newell(count, jobs):
    """The law of that `ring`."""
    states = np.indices((jobs + 1,) * count)
    law = np.prod([(1 + k / 5) ** -x for k, x in enumerate(states)], axis=0)
    law *= states.sum(axis=0) == jobs
    return law / law.sum()


def assembled(operator):
    terms = (reduce(scipy.sparse.kron, map(scipy.sparse.csr_array, x)) for x in operator.terms)
    return sum(w * term for w, term in zip(operator.weights, terms, strict=True)).tocsc()


def null_vector(generator):
    matrix = generator.to_dense()
    matrix[0] += 1
    return np.linalg.solve(matrix, np.eye(len(matrix))[0]).reshape(generator.input_shape)


def assert_within(found, expected, tol):
    """The estimate covers the true error, but for round-off, and meets the tolerance."""
    is_array = isinstance(expected, np.ndarray)
    missed = np.linalg.norm(found.to_dense() - expected) if is_array else (found - expected).norm()
    assert missed <= found.error + 1e-12 * found.norm()
    assert found.error <= tol * found.norm()


def binding_ring(count, sites, on=0.002, full=250.0):
    """Sites that bind faster the more their neighbours hold; and the first's law, by balance."""
    n = np.arange(sites + 1.0)
    pull = (full / on) ** (n / (2 * sites))
    bind, release = np.diag(sites - n[:-1], -1), np.diag(n[1:], 1)
    binding = [
        (on, {(k - 1) % count: np.diag(pull), k: bind, (k + 1) % count: np.diag(pull)})
        for k in range(count)
    ]
    transfer = scipy.special.comb(sites, n) * on**n * pull ** n[:, None]
    law = np.linalg.matrix_power(transfer / transfer.max(), count).diagonal()
    return events(*binding, *[(1.0, {k: release}) for k in range(count)]), law / law.sum()


def landscape(count, energy, stiffness):
    """Walkers in one `energy`, tied in a row by springs; and their law, by detailed balance."""
    n = np.arange(len(energy))
    pairs = []
    for k in range(count):
        near = [j for j in (k - 1, k + 1) if 0 <= j < count]
        own = energy + 0.5 * stiffness * len(near) * (n - n.mean()) ** 2
        for sign in 1, -1:
            hop = np.diag(np.exp(-sign * np.diff(own) / 2), -sign)
            pull = np.diag(np.exp(sign * stiffness * (n - n.mean()) / 2))
            pairs.append((1.0, {k: hop} | dict.fromkeys(near, pull)))
    weights, springs = np.exp(-energy), np.exp(-0.5 * stiffness * (n - n[:, None]) ** 2)
    cores = [springs[:, :, None] * np.diag(weights)] * (count - 2)
    law = ll.TensorTrain([np.diag(weights)[None], *cores, (springs * weights)[:, :, None]])
    return events(*pairs), law / law.sum()
