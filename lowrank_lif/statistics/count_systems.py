"""The systems on which spikes are counted, and the store of what was counted on them."""

from collections.abc import Callable, Hashable
from copy import copy
from typing import TypeVar

from .. import tuning
from ..convergence.approximation import Approximation
from ..convergence.resolution import Resolution
from ..joint.system import JointSystem

T = TypeVar("T")


def with_larger_bases(at: Approximation, lead: int = 1) -> Approximation:
    """Return `at` with bases that start one refinement ahead, as rare counts need.

    Once the basis has been refined, they are `lead` refinements ahead.
    """
    first = at.coarsest().resolution

    def ahead(own: Resolution) -> Resolution:
        basis = own.basis / tuning.LEVEL_GAIN ** (lead if own.basis < first.basis else 1)
        return own._replace(basis=basis, coarser=own.coarser and ahead(own.coarser))

    found = copy(at)  # which shares the notes of what was read
    found.resolution = ahead(at.resolution)
    return found


def unreduced(at: Approximation, group: tuple[int, ...], dropped: float = 0.0) -> JointSystem:
    """Return the system of a `group` on all its states.

    Each neuron leaves out a share `dropped` of the variance of its transition.
    """
    key = at.engine.systems.unreduced(group, at.resolution.levels(group))
    return at.engine.systems.build(key._replace(dropped=dropped))


def kept(at: Approximation, name: Hashable, group: tuple[int, ...], solve: Callable[[], T]) -> T:
    """Return what `solve` finds of a `group` in the window. It is found once, and is saved.

    `name` must tell it from all else that is found of this group at this resolution.
    """
    solutions, chains = at.engine.solutions, list(map(at.chain, group))
    key = name, group, at.steps_in(at.needs.window), at.resolution
    if at.engine.choices.projector:  # a file may be opened with another basis
        return solutions.in_modes(key, at.system(group).modes, [], solve)
    return solutions.on_chains(key, chains, solve)
