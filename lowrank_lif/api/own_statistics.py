"""A statistic that the user defines, held to the tolerance as the library's own are."""

import reprlib
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._progress import methods_show_progress
from ..convergence.approximation import Approximation
from ..convergence.needs import Needs
from ..convergence.statistic import Measured, Statistic
from ..model.checks import number, numbers
from ..neuron.chain_view import Chain
from ..results.classes import Estimate, OwnStatistic
from ..statistics import joint, voltages
from ..statistics.reporting import error_of, estimate
from ..tensor.formats.independent import train_of_parts, tucker_of_parts
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tensor.operators.kronecker import KroneckerOperator
from .state_base import StateBase


class Discretised:
    """Some neurons on the states of one refinement level, as `State.statistic` hands them over."""

    def __init__(self, at: Approximation) -> None:
        self._at, self._neurons = at, at.needs.neurons

    @cached_property
    def chains(self) -> list[Chain]:
        """Each neuron's chain, as `State.chain` describes it. Read distributions from `joint`.

        With synapses or in a `Composite`, a chain's ``stationary`` is not the neuron's own.
        """
        return [self._at.chain(neuron).view() for neuron in self._neurons]

    @cached_property
    def joint(self) -> Tucker | TensorTrain:
        """Their stationary distribution, followed by any further modes of a `Composite`."""
        named, parts, places = self._neurons, [], []
        for group in self._at.groups(named):
            found, own = self._distribution(group), [i for i in named if i in group]
            further = range(len(group), found.ndim)
            parts.append(found.marginal(*map(group.index, own), *further))
            places.append([*map(named.index, own), *range(len(named), len(named) + len(further))])
        if all(isinstance(part, Tucker) for part in parts):
            return tucker_of_parts([x for x in parts if isinstance(x, Tucker)], places)
        return train_of_parts([x.to_train() if isinstance(x, Tucker) else x for x in parts], places)

    @cached_property
    def operator(self) -> KroneckerOperator:
        """Their step, as `State.operator` describes it."""
        at, named = self._at, self._neurons
        at.engine.wiring.connections.require_closed(named, "step")
        for neuron in named:
            at.chain(neuron)  # which notes what is read
        return at.engine.operator(named, at.resolution.levels(named))

    def _distribution(self, group: tuple[int, ...]) -> Tucker | TensorTrain:
        if not (at := self._at).needs_train(group):
            return at.solved(group).distribution
        return at.train(group).map_modes([mode.to_states() for mode in at.system(group).modes])


@methods_show_progress
class OwnStatistics(StateBase):
    """Statistics that users define."""

    def statistic(
        self, measure: Callable[[Discretised], ArrayLike], *neurons: int, scale: float = 0.0
    ) -> Estimate | OwnStatistic:
        """Return a statistic of your own, refined until it meets `tol`.

        Parameters
        ----------
        measure : callable
            It is called on each refinement level, with an object that has the ``joint``
            distribution of `neurons`, their ``chains`` and their ``operator``. It returns a number,
            or an array whose shape is the same on every level.
        *neurons : int
            By default, all.
        scale : float, default 0
            The error is held to `tol` times the result's largest magnitude, or times `scale` if
            that is more. Give one for a result that may vanish.

        Returns
        -------
        float or Result
            With ``error`` and ``budget``. An array is in ``values``.
        """
        named, engine = self._all(neurons), self._control.engine
        least, shapes = number("scale", scale, "", minimum=0), set[tuple[int, ...]]()
        if not callable(measure):
            raise TypeError(f"measure must be a function, not {reprlib.repr(measure)}.")
        voltages.require_distinct(engine, named, name := "your statistic")
        joint.require_few(engine, named)

        def measured(at: Approximation) -> Measured[np.ndarray]:
            values = numbers("measure(...)", measure(Discretised(at)), "")
            shapes.add(values.shape)
            if len(shapes) > 1 or not values.size:
                raise ValueError(
                    f"measure returned the shapes {sorted(shapes)}. Levels can be compared only if "
                    "it gives the same numbers on each, and not one for each state."
                )
            return Measured(values, np.full(values.shape, max(np.abs(values).max(), least)))

        needs = Needs(named, voltages=True, power=2, is_users=True)
        found = self._control.converge(Statistic(name, needs, measured))
        if not np.ndim(found.values):
            return estimate(found, float(found.values))
        return OwnStatistic(values=found.values, **error_of(found), neurons=named)
