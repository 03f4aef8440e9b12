"""Any number of neurons through stages of different input.

Between stages their distribution is a core with one factor a neuron, on that neuron's states.
Within a stage it moves in fixed coordinates: the states themselves for a pair, and for more
neurons a basis of all that each one's distribution may become, given the shared events.
"""

from collections.abc import Sequence
from functools import partial, reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._memo import Memo
from .._resources import TooLargeError
from ..convergence.engine import MAX_CORE, Engine, Purpose
from ..neuron.conditional_step import conditional_step
from ..neuron.level import Level
from ..neuron.mesh.transient import History, NeuronTransient, between, conserved
from ..reduction.modes import Mode, full_mode, projected
from ..tensor.linalg import mode_products, svd, unfold
from ..tensor.solvers.krylov_steps import krylov_steps
from .assembly import twin_operators
from .members import Member, couple
from .system import JointSystem

# Shares of a rung's accuracy: for each leap in time, and for what a basis leaves out.
_LEAP = 0.3
_TAIL = 1.0
# Time takes many more products than a fixed point does, so the limit is below the engine's.
_MAX_STATES_COUPLED = 450


class Factored(NamedTuple):
    """A distribution: a core, and for each neuron a matrix from its axis to its states."""

    core: np.ndarray
    factors: list[np.ndarray]


class JointTransient:
    """The distribution of a population, at any step of its stages.

    `engines` and `steps` have one entry a stage, as a `History` has.
    """

    def __init__(
        self, engines: Sequence[Engine], steps: Sequence[int], voltages: Sequence[float] | None
    ) -> None:
        self.engines, self.steps, self.voltages = engines, tuple(steps), voltages
        self.histories = [
            History(inputs, self.steps, None if voltages is None else voltages[neuron])
            for neuron, inputs in enumerate(zip(*(e.wiring.neurons for e in engines), strict=True))
        ]
        self._transients, self._ends = Memo(24), Memo(16)

    def transient(self, neuron: int, level: Level) -> NeuronTransient:
        """Return one neuron's chains."""
        history = self.histories[neuron]
        return self._transients((history, level), lambda: NeuronTransient(history, level))

    def locate(self, step: int) -> tuple[int, int]:
        """Return the stage that takes step number `step`, and its steps up to that one."""
        stage = int(np.searchsorted(np.cumsum(self.steps), step))
        return stage, step - sum(self.steps[:stage])

    def at(self, meshes: dict[int, Level], level: Level, stage: int, steps: int) -> Factored:
        """Return the distribution of the neurons in `meshes`, after `steps` steps of `stage`."""
        neurons = list(meshes)
        linked = np.eye(len(neurons), dtype=bool)
        for engine in dict.fromkeys(self.engines[: stage + 1]):
            for part in engine.wiring.components(neurons):
                linked[neurons.index(part[0]), np.isin(neurons, part)] = True
        count, labels = connected_components(linked, directed=False)
        parts = [
            {n: meshes[n] for n, own in zip(neurons, labels, strict=True) if own == label}
            for label in range(count)
        ]
        found = [self._follow(part, level, stage, steps) for part in parts]
        return _product(found, [n for part in parts for n in part], neurons)

    def _follow(self, meshes: dict[int, Level], level: Level, stage: int, steps: int) -> Factored:
        lengths = [*self.steps[:stage], steps]
        keys = [(tuple(meshes.items()), level, *place) for place in enumerate(lengths)]
        known = max((k for k, key in enumerate(keys) if key in self._ends.known), default=0)
        transients = [self.transient(neuron, mesh) for neuron, mesh in meshes.items()]
        found = self._ends(keys[known], lambda: self._start(meshes, level, transients))
        for k in range(known + 1, stage + 1):
            advance = partial(self._advance, found, meshes, level, transients, k, lengths[k])
            found = self._ends(keys[k], advance)
        return found

    def _start(
        self, meshes: dict[int, Level], level: Level, transients: list[NeuronTransient]
    ) -> Factored:
        if self.voltages is not None or len(transients) == 1:
            return Factored(
                np.ones((1,) * len(transients)), [t.at(0, 0)[:, None] for t in transients]
            )
        engine, found = self.engines[0], []
        chains = {
            neuron: transient.chain(0) for neuron, transient in zip(meshes, transients, strict=True)
        }
        parts = engine.wiring.components(meshes)
        for part in parts:
            own = tuple(meshes[neuron] for neuron in part)
            fixed = None if set(own) == {level} else own
            system, core = engine.solved(part, level, Purpose.VOLTAGES, fixed)
            pairs = zip(part, system.modes, strict=True)
            found.append(
                Factored(core, [between(chains[n], m.chain) @ m.to_states() for n, m in pairs])
            )
        joint = _product(found, [n for part in parts for n in part], list(meshes))
        return _with_marginals(joint, [transient.at(0, 0) for transient in transients])

    def _advance(
        self,
        before: Factored,
        meshes: dict[int, Level],
        level: Level,
        transients: list[NeuronTransient],
        stage: int,
        steps: int,
    ) -> Factored:
        engine = self.engines[stage]
        subsystem = engine.wiring.subsystem(list(meshes))
        core = before.core
        factors = [t.entry(stage) @ f for t, f in zip(transients, before.factors, strict=True)]
        if not subsystem.groups:
            factors = [
                t.powers(stage).advance(f.T, steps).T
                for t, f in zip(transients, factors, strict=True)
            ]
        else:
            members = engine.members(subsystem, level, list(meshes.values()))
            tol = engine.tolerance(level, subsystem.neurons)
            modes = [
                _mode(transient, member, stage, steps, tol)
                for transient, member in zip(transients, members, strict=True)
            ]
            # For a pair, finding the bases costs more than they save.
            if len(modes) > 2:
                modes = _reduced(modes, Factored(core, factors), steps, level.accuracy, tol)
            _require_room([mode.size for mode in modes])
            operator = JointSystem(couple(subsystem, members, modes), tol).operator
            core = mode_products(
                core, [m.represent(f.T).T for m, f in zip(modes, factors, strict=True)]
            )
            for _, later in krylov_steps(
                operator._apply_dense, core, steps, _LEAP * level.accuracy
            ):
                core = later
            factors = [mode.to_states() for mode in modes]
        return _with_marginals(Factored(core, factors), [t.at(stage, steps) for t in transients])


def _mode(transient: NeuronTransient, member: Member, stage: int, steps: int, tol: float) -> Mode:
    chain = transient.chain(stage)
    if chain.size > _MAX_STATES_COUPLED:
        raise TooLargeError(
            f"A neuron has {chain.size} states here, and the limit for joint distributions is "
            f"{_MAX_STATES_COUPLED}. Take a looser tol."
        )
    found = (
        conditional_step(chain, member.private, member.shares, member.budget)
        if member.shares
        else None
    )
    return full_mode(transient.occupied(stage, steps), found, 0.5 * tol)


def _reduced(
    modes: list[Mode], start: Factored, steps: int, accuracy: float, tol: float
) -> list[Mode]:
    """Reduce each mode to what it reaches from `start` within `steps` steps.

    A neuron and a twin that shares all that it shares have, as their joint distribution, the
    second moment of its distribution given the shared events. That spans what any partners see.
    """
    pairs = zip(modes, start.factors, strict=True)
    bases, triangles = zip(*(np.linalg.qr(m.represent(f.T).T) for m, f in pairs), strict=True)
    core, found = mode_products(start.core, triangles), []
    for axis, (mode, basis) in enumerate(zip(modes, bases, strict=True)):
        left, values, _ = svd(unfold(core, axis))
        twins = (basis @ left * values) @ (basis @ left).T
        reached = twins / np.linalg.norm(twins)
        operator = twin_operators(mode, 1.0)[0]
        count = 1
        for _, later in krylov_steps(operator._apply_dense, twins, steps, _LEAP * accuracy):
            reached += later / np.linalg.norm(later)
            count += 1
        reached = reached / count + later / np.linalg.norm(later)
        mass = mode.marginal.mass
        massless = np.eye(mode.size) - np.outer(mass, mass)
        vectors, values, _ = svd(massless @ reached @ massless)
        rank = int(np.sum(np.sqrt(np.cumsum(values[::-1] ** 2)) > _TAIL * accuracy))
        kept = np.column_stack([mass, vectors[:, :rank]])
        weights = np.append(1.0, values[:rank] ** 0.25)
        found.append(projected(mode, kept, kept).recompressed(weights, 0.5 * tol))
    return found


def _with_marginals(joint: Factored, marginals: Sequence[np.ndarray]) -> Factored:
    """Put in each neuron's own distribution, which is known without any reduction."""
    masses = [factor.sum(axis=0) for factor in joint.factors]
    core = joint.core / conserved(mode_products(joint.core, [mass[None] for mass in masses]).item())
    factors = []
    for axis, (factor, marginal) in enumerate(zip(joint.factors, marginals, strict=True)):
        others = [None if k == axis else mass[None] for k, mass in enumerate(masses)]
        gap = marginal - factor @ mode_products(core, others).ravel()
        factors.append(factor + np.outer(gap, masses[axis]))
    return Factored(core, factors)


def _product(parts: Sequence[Factored], order: list[int], wanted: list[int]) -> Factored:
    """Join independent `parts`, whose axes are the neurons `order`, on the axes `wanted`."""
    _require_room([size for part in parts for size in part.core.shape])
    axes, factors = [order.index(n) for n in wanted], [f for p in parts for f in p.factors]
    core = reduce(np.multiply.outer, [part.core for part in parts]).transpose(axes)
    return Factored(core, [factors[axis] for axis in axes])


def _require_room(shape: Sequence[int]) -> None:
    if (entries := prod(shape)) > MAX_CORE or len(shape) > 32:
        raise TooLargeError(
            f"The joint distribution of these {len(shape)} neurons would have {entries:.3g} "
            f"entries, and the limit is {MAX_CORE:.3g}, on 32 axes. Ask for fewer neurons, or "
            "take a looser tol."
        )
