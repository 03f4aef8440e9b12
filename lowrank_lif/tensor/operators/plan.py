"""Contraction plans: ordered by opt_einsum once per shape, and run by matrix products."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import prod
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import opt_einsum

Shape = tuple[int, ...]
#: The operands of each contraction, by their places among those that are left.
Order = tuple[tuple[int, ...], ...]
#: What opt_einsum takes: the name of a search, a path, or an optimizer. None leaves it to us.
Optimize: TypeAlias = (
    str | bool | Sequence[Sequence[int]] | Callable[..., Sequence[Sequence[int]]] | None
)


class _Matmul(NamedTuple):
    """One batched matrix product, with the transpositions and shapes that set it up."""

    operands: tuple[int, int]
    left_axes: Shape
    left_shape: Shape
    right_axes: Shape
    right_shape: Shape
    result_shape: Shape


@dataclass(frozen=True)
class Plan:
    """The order in which a network is contracted, and what that will cost.

    Attributes
    ----------
    equation : str
        The network, in einsum notation.
    path : tuple of tuple of int
        The pairs of operands in the order of their contraction, as opt_einsum writes it.
    flops : int
        Floating-point operations of one run.
    memory : int
        Bytes of the intermediates that are alive at once, in double precision.
    kernel : {"einsum", "tiles"}
        What runs it: matrix products in the order of `path`; or, where two modes have banded
        matrices and that takes fewer operations, the same products on tiles that skip the zeros.
    """

    equation: str
    path: Order
    flops: int
    memory: int
    _products: tuple[_Matmul, ...] = field(repr=False)
    _final_axes: Shape = field(repr=False)
    _shapes: tuple[Shape, ...] = field(repr=False)
    kernel: str = "einsum"
    #: The operator that a user asked for it, and the operand in words.
    _operator: object = field(default=None, repr=False, compare=False)
    _operand: str = field(default="", repr=False, compare=False)

    def _repeated(self, terms: int, at_once: int) -> "Plan":
        return replace(self, flops=self.flops * terms // at_once)

    @staticmethod
    def _in_sequence(plans: Sequence["Plan"]) -> "Plan":
        """Account for separate contractions whose results are all kept."""
        return Plan(
            "; ".join(plan.equation for plan in plans),
            sum((plan.path for plan in plans), ()),
            sum(plan.flops for plan in plans),
            sum(plan.memory for plan in plans),
            (),
            (),
            (),
        )

    def _run(self, *operands: np.ndarray) -> np.ndarray:
        # opt_einsum would run products with a batch index without BLAS, several times slower.
        pending = list(operands)
        for product in self._products:
            a, b = product.operands
            left = pending[a].transpose(product.left_axes).reshape(product.left_shape)
            right = pending[b].transpose(product.right_axes).reshape(product.right_shape)
            del pending[max(a, b)], pending[min(a, b)]
            pending.append(np.matmul(left, right).reshape(product.result_shape))
        return pending[0].transpose(self._final_axes)


@lru_cache(maxsize=1024)
def plan_for(
    inputs: tuple[Shape, ...], output: Shape, shapes: tuple[Shape, ...], path: Order | None = None
) -> Plan:
    """Plan a contraction whose operands' axes carry the integer labels `inputs`.

    Each label must stand in two operands or more, or in `output`. Without a `path` of pairs, a
    cheap one is sought.
    """
    words = ["".join(map(opt_einsum.get_symbol, labels)) for labels in (*inputs, output)]
    equation = f"{','.join(words[:-1])}->{words[-1]}"
    sizes = dict(zip(sum(inputs, ()), sum(shapes, ()), strict=True))
    if path is not None:
        return _compile(equation, path, inputs, output, sizes)
    # contract_path would take several times as long, to parse and to describe.
    search = opt_einsum.paths.auto if len(inputs) < 7 else opt_einsum.paths.greedy
    best = search(list(map(frozenset, inputs)), frozenset(output), sizes)
    # Absorbing the operands in their given order needs no copies, so it wins a near tie.
    in_order = [(0, 1), *((0, left) for left in range(len(inputs) - 2, 0, -1))]
    ordered = _compile(equation, in_order, inputs, output, sizes)
    searched = ordered if best == in_order else _compile(equation, best, inputs, output, sizes)
    return ordered if 10 * ordered.flops <= 11 * searched.flops else searched


def chosen_path(plan: Plan, optimize: Optimize) -> Order:
    """Return the path of pairs that opt_einsum's `optimize` gives to the network of `plan`."""
    count = len(plan._shapes)
    if isinstance(optimize, Sequence) and not isinstance(optimize, str):
        return _in_pairs(optimize, count)
    if isinstance(optimize, str):
        try:
            opt_einsum.paths.get_path_fn(optimize)  # which two operands would never look up
        except KeyError as error:
            raise ValueError(f"optimize={optimize!r} is not known. {error.args[0]}") from None
    elif not (isinstance(optimize, bool) or callable(optimize)):
        raise TypeError(
            "optimize must be the name of one of opt_einsum's searches, a path or an optimizer, "
            f"got {optimize!r}."
        )
    path, _ = opt_einsum.contract_path(plan.equation, *plan._shapes, shapes=True, optimize=optimize)
    return _in_pairs(path, count)


def _in_pairs(path: Sequence[Sequence[int]], count: int) -> Order:
    """Return a path over `count` operands with two in each step. Larger steps go left to right."""
    wrong = ValueError(
        f"The path {path!r} does not contract {count} operands to one. Each step names distinct "
        "places among the operands that are left, and puts its result at the end."
    )
    # Both lists hold the operands that are left: as `path` orders them, and as the pairs do.
    given, own, pairs = list(range(count)), list(range(count)), []
    for step in path:
        if not isinstance(step, Sequence) or not all(isinstance(k, Integral) for k in step):
            raise wrong
        if not 0 < len(step) == len(set(step) & set(range(len(given)))):
            raise wrong
        result, *others = named = [given[place] for place in step]
        for other in others:
            pairs.append((own.index(result), own.index(other)))
            own = [*(x for x in own if x not in (result, other)), result]
        given = [*(x for x in given if x not in named), result]
    if len(given) > 1:
        raise wrong
    return tuple(pairs)


def _compile(
    equation: str,
    path: Iterable[Sequence[int]],
    inputs: tuple[Shape, ...],
    output: Shape,
    sizes: dict[int, int],
) -> Plan:
    def size(labels: Iterable[int]) -> int:
        return prod(sizes[label] for label in labels)

    pending, flops, peak = list(inputs), 0, 0
    made = [0] * len(inputs)  # the entries of those in `pending` that are intermediates
    products: list[_Matmul] = []
    for a, b in path:
        if products and max(a, b) == len(pending) - 1:
            a, b = max(a, b), min(a, b)  # the running result stays on the left
        left, right = pending[a], pending[b]
        others = sum(made) - made[a]
        del pending[max(a, b)], pending[min(a, b)], made[max(a, b)], made[min(a, b)]
        needed = set(output).union(*pending)
        batch = [label for label in left if label in right and label in needed]
        summed = [label for label in left if label in right and label not in needed]
        rows = [label for label in left if label not in right]
        columns = [label for label in right if label not in left]
        # A leading axis that only the right operand has is broadcast, so that it stays in front.
        front = columns[:1] if len(columns) > 1 and not batch and right[0] == columns[0] else []
        columns = columns[len(front) :]
        result = (*batch, *front, *rows, *columns)
        products.append(
            _Matmul(
                (a, b),
                tuple(map(left.index, batch + rows + summed)),
                (size(batch), size(rows), size(summed)),
                tuple(map(right.index, batch + front + summed + columns)),
                (size(batch + front), size(summed), size(columns)),
                tuple(sizes[label] for label in result),
            )
        )
        pending.append(result)
        made.append(size(result))
        flops += 2 * size(result) * size(summed)
        peak = max(peak, others + size(left) + size(result))
    final_axes = tuple(map(pending[0].index, output))
    shapes = tuple(tuple(sizes[label] for label in labels) for labels in inputs)
    order = tuple(map(tuple, path))
    return Plan(equation, order, flops, 8 * peak, tuple(products), final_axes, shapes)
