"""The joint step on the chains' own states, as users see it."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._resources import check_memory
from ..convergence.engine import Engine
from ..neuron.level import Level
from ..tensor.operators.kronecker import SumOfKronecker
from ..tensor.operators.operator import KroneckerOperator
from ..tensor.solvers.marginal import MarginalChain
from .members import Member, couple, outcomes

_MOST_SCENARIOS = 2000
_DENSE_UP_TO = 400


def explicit_operator(
    engine: Engine, indices: Sequence[int], meshes: Sequence[Level]
) -> KroneckerOperator:
    """Return one term for each scenario, or where those are too many, a compressed operator."""
    subsystem = engine.wiring.subsystem(indices)
    members = engine.members(subsystem, meshes[0], meshes)
    memberships, probabilities = outcomes(subsystem, members)
    shape = [len(group) for group in probabilities]
    # On the user's mesh a list of terms is kept where possible, since each is then non-negative.
    if prod(shape) > _MOST_SCENARIOS or (len(shape) > 1 and len(indices) > 2 and not engine.mesh):
        modes = [_unscaled(engine.full_mode(member)) for member in members]
        return couple(subsystem, members, modes).operators(1e-7)[0]
    listed = np.indices(shape).reshape(len(shape), prod(shape))
    weights = np.prod(
        [group[picks] for group, picks in zip(probabilities, listed, strict=True)], axis=0
    )
    distinct = dict.fromkeys(zip(members, memberships, strict=True))  # equal neurons share steps
    sizes = [engine.chain(member.neuron, member.level).size for member, _ in distinct]
    check_memory(
        8.0 * prod(shape) * sum(min(size, _DENSE_UP_TO) ** 2 for size in sizes),
        f"An operator of {prod(shape)} terms on {len(members)} neurons",
        "Name fewer neurons.",
    )
    for member, groups in distinct:
        own = np.zeros(prod(shape), dtype=np.intp)
        for group in groups:
            own = own * shape[group] + listed[group]
        distinct[member, groups] = _steps(engine, member, own)
    families = [distinct[key] for key in zip(members, memberships, strict=True)]
    return SumOfKronecker._trusted(np.atleast_1d(weights), families)


def _steps(engine: Engine, member: Member, picks: Any) -> Any:
    """Return the member's step in each of the scenarios `picks`."""
    chain, conditional_step = (
        engine.chain(member.neuron, member.level),
        engine.conditional_step(member),
    )
    if conditional_step is None:
        if isinstance(chain.mean, np.ndarray):
            return np.broadcast_to(chain.mean, (len(picks), *chain.mean.shape))
        return [chain.mean] * len(picks)
    parts, mixtures = (
        conditional_step.parts,
        conditional_step.per_outcome(conditional_step.mixtures)[picks],
    )
    job = f"An operator of {len(picks)} terms on {chain.size} states"
    check_memory(24.0 * len(picks) * len(parts.rows), job, "Take a coarser mesh or a looser tol.")
    if chain.size > _DENSE_UP_TO:
        return [parts.sparse(mixture @ parts.values) + chain.countdown for mixture in mixtures]
    return parts.dense(mixtures @ parts.values) + chain.countdown.toarray()


def _unscaled(mode: Any) -> Any:
    chain, ones = mode.chain, np.ones(mode.size)
    undo = mode.trial[:, None] * mode.test
    marginal = MarginalChain(undo * mode.marginal.matrix, chain.stationary, ones)
    return replace(
        mode, marginal=marginal, directions=undo * mode.directions, trial=ones, test=ones
    )
