"""Sets of a chain's states as decision diagrams, and all that can be reached from them.

A set is the number of a node. A node maps each state of its mode to the set of the later modes'
states that go with it, and equal nodes are stored once. So 2³⁰⁰ states can take 300 nodes. What a
set reaches is found by saturation (Ciardo, Lüttgen & Siminiceanu 2001): each node is closed under
the events that begin at its mode before any node above it is.
"""

from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from ... import tuning
from ..linalg import Matrix, each_once
from ..trains.operator_train import OperatorTrain

EMPTY, _END = 0, 1
# A recursion that yields its calls, so that hundreds of modes do not exhaust Python's stack.
Recursion: TypeAlias = Generator["Recursion | int", int, int]


class TooIntricate(Exception):
    """The diagrams have taken more work than they are allowed."""


def _remembered(method: Callable[..., Recursion]) -> Callable[..., Recursion | int]:
    @wraps(method)
    def recursion(self: "StateSets", *arguments: Hashable) -> Recursion | int:
        if (key := (method, *arguments)) in self._known:
            return self._known[key]
        return _storing(self._known, key, method(self, *arguments))

    return recursion


def _storing(known: dict[Hashable, int], key: Hashable, recursion: Recursion) -> Recursion:
    known[key] = yield from recursion
    return known[key]


def _run(call: Any) -> int:
    """Return the value of a recursion. A call that was remembered is its value already."""
    stack: list[Recursion] = []
    while True:
        if not isinstance(call, int):
            stack.append(call)
            call = None
        elif not stack:
            return call
        try:
            call = stack[-1].send(call)
        except StopIteration as end:
            stack.pop()
            call = end.value


class _Move(NamedTuple):
    """An edge of the operator: where each state can go, and the channel that comes next."""

    targets: list[list[int]]
    channel: int


class _Moves:
    """The pattern of an operator's entries, or of its transpose's."""

    def __init__(self, operator: OperatorTrain, backward: bool) -> None:
        def targets(matrix: Matrix) -> list[list[int]]:
            return scipy.sparse.lil_array((matrix if backward else matrix.T) != 0).rows.tolist()

        #: For each mode, the moves that leave each channel, and those with which an event begins.
        self.leaving: list[dict[int, list[_Move]]] = []
        self.first: list[list[_Move]] = []
        idle = {0}
        for size, edges in zip(operator.shape, operator.edges, strict=True):
            self.leaving.append({})
            self.first.append([])
            stays, still_idle = [[state] for state in range(size)], set()
            for edge, own in zip(edges, each_once(targets, (e.matrix for e in edges)), strict=True):
                self.leaving[-1].setdefault(edge.left, []).append(move := _Move(own, edge.right))
                if edge.left in idle and own == stays:
                    still_idle.add(edge.right)
                elif edge.left in idle:
                    self.first[-1].append(move)
            idle = still_idle


class StateSets:
    """Sets of the states of `operator`, none of whose paths may cancel another's moves."""

    def __init__(self, operator: OperatorTrain) -> None:
        self.shape, self._work = operator.shape, 0
        self._forward, self._backward = _Moves(operator, False), _Moves(operator, True)
        #: For each node, ``{state: node}``.
        self.children: list[dict[int, int]] = [{}, {}]
        self._numbers: dict[Hashable, int] = {}
        self._known: dict[Hashable, int] = {}

    def product(self, states: Sequence[Iterable[int]]) -> int:
        """Return the set of all combinations of each mode's `states`."""
        node = _END
        for own in states[::-1]:
            node = self._node(dict.fromkeys(map(int, own), node))
        return node

    def single(self, state: Sequence[int]) -> int:
        """Return the set of one state."""
        return self.product([[index] for index in state])

    def reached(self, states: int) -> int:
        """Return all that `states` lead to, and themselves."""
        return _run(self._closure(self._forward, 0, states))

    def reaching(self, states: int) -> int:
        """Return all that lead to `states`, and themselves."""
        return _run(self._closure(self._backward, 0, states))

    def without(self, states: int, others: int) -> int:
        """Return the `states` that are not among `others`."""
        return _run(self._difference(states, others))

    def drawn(self, states: int, rng: np.random.Generator) -> list[int]:
        """Return one of `states`."""
        state = []
        while options := list(self.children[states].items()):
            index, states = options[rng.integers(len(options))]
            state.append(index)
        return state

    def outside(self, states: int) -> list[int]:
        """Return a state that is not among `states`, which must not be all."""
        state, later = [], self.product(list(map(range, self.shape)))
        for size in self.shape:
            later, children = self.children[later][0], self.children[states]
            state.append(next(index for index in range(size) if children.get(index) != later))
            states = children.get(state[-1], EMPTY)
        return state

    def is_recurrent(self, state: Sequence[int]) -> bool:
        """Tell whether all that `state` leads to lead back to it."""
        alone = self.single(state)
        return self.without(self.reached(alone), self.reaching(alone)) == EMPTY

    def closed_class(self, state: Sequence[int], rng: np.random.Generator) -> tuple[int, int]:
        """Return a class that `state` leads to and that is never left, and all that lead to it."""
        while True:
            ahead, behind = self.reached(self.single(state)), self.reaching(self.single(state))
            if (no_return := self.without(ahead, behind)) == EMPTY:
                return ahead, behind
            state = self.drawn(no_return, rng)

    def arcs(self, states: int) -> list[np.ndarray]:
        """Return each mode's rows (node, state, next node). Each bond's nodes count from 0."""
        found, nodes = [], [states]
        for _ in self.shape:
            later: dict[int, int] = {}
            rows = [
                (number, index, later.setdefault(child, len(later)))
                for number, node in enumerate(nodes)
                for index, child in self.children[node].items()
            ]
            found.append(np.array(rows))
            nodes = list(later)
        return found

    def _node(self, children: dict[int, int]) -> int:
        self._spend(len(children))
        if not (key := tuple(sorted(item for item in children.items() if item[1] != EMPTY))):
            return EMPTY
        if key not in self._numbers:
            self._numbers[key] = len(self.children)
            self.children.append(dict(key))
        return self._numbers[key]

    def _spend(self, work: int) -> None:
        self._work += work + 1
        if self._work > tuning.MAX_DIAGRAM_WORK:
            raise TooIntricate

    def _added(self, children: dict[int, int], index: int, states: int) -> Recursion | int:
        """Return the union of `states` with the child at `index`, or the recursion for it."""
        if (old := children.get(index, EMPTY)) in (EMPTY, states) or states == EMPTY:
            return old or states
        return self._union(min(old, states), max(old, states))

    @_remembered
    def _union(self, first: int, second: int) -> Recursion:
        children = dict(self.children[first])
        for index, child in self.children[second].items():
            children[index] = yield self._added(children, index, child)
        return self._node(children)

    @_remembered
    def _difference(self, first: int, second: int) -> Recursion:
        if second in (EMPTY, first):
            return first if second == EMPTY else EMPTY
        children = {}
        for index, child in self.children[first].items():
            children[index] = yield self._difference(child, self.children[second].get(index, EMPTY))
        return self._node(children)

    @_remembered
    def _closure(self, moves: _Moves, mode: int, node: int) -> Recursion:
        if node in (EMPTY, _END):
            return node
        children = {}
        for index, child in self.children[node].items():
            children[index] = yield self._closure(moves, mode + 1, child)
        return (yield from self._saturated(moves, mode, children))

    @_remembered
    def _image(self, moves: _Moves, mode: int, node: int, channel: int) -> Recursion:
        """Return the closure of where the rest of an event, from `channel` on, takes `node`."""
        if node == _END:
            return node
        children: dict[int, int] = {}
        for move in moves.leaving[mode][channel]:
            for index, child in self.children[node].items():
                yield from self._moved(moves, mode, move, index, child, children)
        return (yield from self._saturated(moves, mode, children))

    def _saturated(self, moves: _Moves, mode: int, children: dict[int, int]) -> Recursion:
        """Return the closure of a node whose `children` are closed already."""
        waiting = dict.fromkeys(children)
        while waiting:
            index, _ = waiting.popitem()
            for move in moves.first[mode]:
                grown = yield from self._moved(moves, mode, move, index, children[index], children)
                waiting.update(dict.fromkeys(grown))
        return self._node(children)

    def _moved(
        self, moves: _Moves, mode: int, move: _Move, index: int, child: int, into: dict[int, int]
    ) -> Generator[Recursion | int, int, list[int]]:
        """Add what `move` makes of one state and its `child`; return the states that grew."""
        self._spend(len(targets := move.targets[index]))
        grown = []
        if targets and (image := (yield self._image(moves, mode + 1, child, move.channel))):
            for target in targets:
                if into.get(target) != image:
                    old, into[target] = into.get(target), (yield self._added(into, target, image))
                    if into[target] != old:
                        grown.append(target)
        return grown
