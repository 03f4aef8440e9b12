"""Where two tensors differ, and which terms of an operator are at fault for a wrong number.

Terms are read in the state at fault, and in random mixtures of all states. The mixtures tell what
holds everywhere from what holds in one state by chance.
"""

from collections.abc import Sequence

import numpy as np

from ..tensor.chains.conservation import at_fault, largest, listed, paired, uncancelled
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tensor.linalg import narrowed
from ..tensor.operators.kronecker import KroneckerOperator
from ..tuning import Limit
from ._entries import Entry

# The share of an error that may remain with a term's weight changed, if the term is to be blamed.
_UNEXPLAINED: Limit[float] = 1e-3
# The mixtures in which that is tried. With fewer, some of many terms would fit by chance.
_MIXTURES: Limit[int] = 4


def negative_terms(operator: KroneckerOperator, entry: Entry) -> str:
    """Name the terms that make `entry` negative."""
    terms, places = operator._as_sum(), list(zip(entry.target, entry.source, strict=True))
    own = np.array([[a[at] for a, at in zip(term, places, strict=True)] for term in terms.terms])
    mixed = _readings(operator, random_product(operator.input_shape), _mixtures(terms.output_shape))
    shares = np.column_stack([terms.weights * own.prod(axis=1), mixed])
    negative = [t for t in uncancelled(shares) if shares[t, 0] < 0]
    if len(negative) > 1:
        adding = largest(shares[:, 0], negative)
        return f"The fault is in the terms that are negative there: {adding}."
    if not negative:
        return "That is within the round-off of the terms, so none is at fault."
    (t,), mode = negative, own[negative[0]].argmin()
    cause = (
        f"its weight is {terms.weights[t]:.6g}"
        if terms.weights[t] < 0
        else f"entry {places[mode]} of its matrix for mode {mode} is {own[t, mode]:.6g}"
    )
    return at_fault({t: f"it adds {shares[t, 0]:.6g}, as {cause}"})


def moving_terms(
    operator: KroneckerOperator,
    start: Tucker | TensorTrain,
    expected: Tucker | TensorTrain,
    modes: Sequence[int],
    state: tuple[int, ...],
) -> str:
    """Name the terms by which the marginal of ``operator @ start`` misses `expected` in `state`.

    A term is blamed if another weight would remove the difference. Two terms that move probability
    only together, as those of an event in a generator do, count as one.
    """
    ones = [np.ones(size) for size in operator.output_shape]
    point = [np.eye(1, size, index)[0] for size, index in zip(expected.shape, state, strict=True)]
    readers = [point, *(_mixtures(expected.shape, seed) for seed in range(_MIXTURES))]
    spread = ({**dict(enumerate(ones)), **dict(zip(modes, x, strict=True))} for x in readers)
    shares = np.transpose([_readings(operator, start, [*x.values()]) for x in spread])
    errors = shares.sum(axis=0) - [expected._total(vectors) for vectors in readers]
    scales = np.maximum(abs(shares).max(axis=0), np.finfo(float).tiny + abs(errors))
    wanted, causes = errors / scales, []
    masses = _readings(operator, random_product(operator.input_shape), ones)
    for group in paired(masses[:, None]):
        own = shares[list(group)].sum(axis=0) / scales
        excess = own @ wanted / (own @ own or 1.0)
        if np.linalg.norm(wanted - excess * own) < _UNEXPLAINED * np.linalg.norm(wanted):
            names = f"term{'s' * (len(group) > 1)} {' and '.join(map(str, group))}"
            is_extra = abs(1 - excess) < _UNEXPLAINED
            causes.append(
                f"without {names}" if is_extra else f"with {names} times {1 - excess:.4g}"
            )
    if causes:
        return f"The difference would vanish {listed(causes, ', or ')}."
    acting = largest(shares[:, 0], np.flatnonzero(shares[:, 0])) or "no term acts"
    return f"No term's weight explains that alone. In that state, {acting}."


def telling_state(difference: TensorTrain) -> tuple[int, ...]:
    """Return a state where `difference` is large: in each mode, that of the largest slice."""
    # A row's norm after all later modes is that of its product with the mode's root.
    roots = [np.ones((1, 1))]
    for core in difference.cores[:0:-1]:
        roots.insert(0, narrowed((core @ roots[0]).reshape(len(core), -1)))
    state, row = [], np.ones(1)
    for core, root in zip(difference.cores, roots, strict=True):
        rows = np.tensordot(row, core, axes=1)
        state.append(int(np.linalg.norm(rows @ root, axis=1).argmax()))
        row = rows[state[-1]]
    return tuple(state)


def random_product(shape: Sequence[int]) -> TensorTrain:
    """Return an uneven distribution of independent modes, the same each time."""
    return TensorTrain([x[None, :, None] for x in _mixtures(shape, seed=_MIXTURES)])


def _mixtures(shape: Sequence[int], seed: int = 0) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    return [rng.dirichlet(np.ones(size)) for size in shape]


def _readings(
    operator: KroneckerOperator, start: Tucker | TensorTrain, readers: Sequence[np.ndarray]
) -> np.ndarray:
    """Return each term's image of `start`, summed with the weights of one of `readers` a mode."""
    terms = operator._as_sum()
    rows = ([reader @ a for reader, a in zip(readers, term, strict=True)] for term in terms.terms)
    return terms.weights * [start._total(vectors) for vectors in rows]
