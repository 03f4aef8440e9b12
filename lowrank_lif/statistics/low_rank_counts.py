"""The number of spikes that many neurons fire in a short window, from a low-rank tensor.

The joint distribution is carried through the window, with each neuron's count as part of its state.
Truncation would drop rare counts first, so each count is weighted by a power of its rarity. A rough
first pass, the pilot, finds the power at which truncation costs least.
"""

from collections.abc import Sequence
from functools import partial
from math import sqrt
from operator import itemgetter

import numpy as np

from .. import tuning
from .._memo import Memo
from .._progress import with_progress
from ..convergence.approximation import Approximation
from ..convergence.needs import Needs
from ..joint.costs import cheapest_operator
from ..joint.system import JointSystem
from ..joint.tensor_trains import needs_train, stationary_train
from ..reduction.count_window import Window, rarity, window
from ..tensor.formats.lowrank import with_error
from ..tensor.formats.tensors import TensorTrain, Tucker
from .count_systems import kept, unreduced, with_larger_bases

# The power of rarity in the pilot. The χ² norm divides each error by the probability's root.
_PILOT_POWER = 0.5
_POWERS = np.linspace(0.0, 1.0, 21)
_ROUND_OFF = 1e-11  # a truncation that is any tighter keeps noise


class LowRankCounts:
    """Counts a `group` that is tied by shared input. Each neuron stands for so many `copies`."""

    def __init__(self, group: tuple[int, ...], copies: tuple[int, ...]) -> None:
        self._group, self._copies = group, copies
        self._pilots, self._windows = Memo(), Memo()

    def law(self, at: Approximation) -> np.ndarray:
        """Return the law of the group's count in the window that `at` needs."""
        at.parts_used |= {"basis", "solver"}
        power, amplification = self._pilots(at.engine, partial(self._best_power, at.coarsest()))
        basis, solver = (
            max(aim / amplification, _ROUND_OFF)
            for aim in (at.resolution.basis, at.resolution.solver)
        )
        return self._total(self._counts(at, power, basis, solver))

    def _best_power(self, at: Approximation) -> tuple[float, float]:
        """Return the power that amplifies errors least in a pilot, and that amplification."""
        _, loosest = tuning.FIRST_LEVELS
        pilot = self._counts(at, _PILOT_POWER, loosest, loosest)
        return min(((x, self._amplification(pilot, x)) for x in _POWERS), key=itemgetter(1))

    def _counts(self, at: Approximation, power: float, basis: float, solver: float) -> TensorTrain:
        solve = partial(self._carry, at, power, basis, solver)
        return kept(at, ("counts", power, basis, solver), self._group, solve)

    def _carry(self, at: Approximation, power: float, basis: float, solver: float) -> TensorTrain:
        """Return the joint law of the neurons' own counts, weighted by that `power` of rarity.

        In the norm of those weights, the windows' bases may lose a share `basis`, and the
        truncations a share `solver`. The losses of the time steps add up in squares.
        """
        steps = at.steps_in(at.needs.window)
        key = at.engine, at.resolution.level, power, basis
        if key not in self._windows.known:  # they are large, and only the latest serve again
            self._windows.known.clear()
        system, windows = self._windows(key, partial(self._reduced, at, power, basis))
        step_tol = solver / sqrt(steps)
        # An error of the start is the same in every time step, and does not average out.
        start_tol = min(tuning.NEGLIGIBLE_SHARE * solver, step_tol)
        entries = [each.entry for each in windows]
        x = self._stationary(at, entries, start_tol).truncate(tol=start_tol)
        transitions = zip(*(each.transitions for each in windows), strict=True)
        for modes in with_progress(transitions, steps, "window"):
            operator, _ = cheapest_operator(system.coupling, modes, solver)
            # The tensor's error bound is of no use here, and costs time to carry along.
            x = operator.apply(with_error(x, 0.0), tol=step_tol)
        x = x.map_modes([each.exit for each in windows])
        return x.to_train() if isinstance(x, Tucker) else x

    def _reduced(
        self, at: Approximation, power: float, tol: float
    ) -> tuple[JointSystem, list[Window]]:
        """Return the group on all its states, and each neuron's bases through the window."""
        # The usual systems drop directions that only large shared jumps bring out.
        system, steps = unreduced(at, self._group, dropped=tol**2), at.steps_in(at.needs.window)
        lost = at.resolution.aim("mesh") / len(self._group)
        windows = {
            mode: window(mode, steps, lost, power, tol / sqrt(steps))
            for mode in dict.fromkeys(system.modes)
        }
        return system, [windows[mode] for mode in system.modes]

    def _stationary(
        self, at: Approximation, entries: Sequence[np.ndarray], tol: float
    ) -> TensorTrain | Tucker:
        """Return the stationary distribution, with `entries` applied to each neuron's states."""
        at = with_larger_bases(at.needing(Needs(at.needs.neurons, counts=True)))
        system = at.system(self._group)
        outputs = [mode.observe(entry) for mode, entry in zip(system.modes, entries, strict=True)]
        if not at.engine.choices.projector and needs_train(system):
            return stationary_train(system, outputs, tol).map_modes(outputs)
        return Tucker(at.solved(self._group).core, outputs)

    def _total(self, counts: TensorTrain) -> np.ndarray:
        """Return the law of the sum of the counts."""
        laws = np.ones((1, 1))
        for core, copies in zip(counts.cores, self._copies, strict=True):
            longer = np.zeros((len(laws) + copies * (core.shape[1] - 1), core.shape[2]))
            for count in range(core.shape[1]):
                longer[copies * count :][: len(laws)] += laws @ core[:, count]
            laws = longer
        return laws[:, 0] / laws.sum()

    def _amplification(self, counts: TensorTrain, power: float) -> float:
        """Bound the law's largest relative error, over that of `counts` weighted by `power`."""
        weights = [rarity(counts.marginal(k).to_dense()) ** power for k in range(counts.ndim)]
        norm = counts.map_modes([np.diag(w) for w in weights]).norm()
        squares = TensorTrain([w[None, :, None] ** -2.0 for w in weights])
        reach = np.sqrt(self._total(squares) * squares.sum())  # by the Cauchy–Schwarz inequality
        return norm * float(np.max(reach / np.maximum(self._total(counts), tuning.SMALLEST_COUNT)))
