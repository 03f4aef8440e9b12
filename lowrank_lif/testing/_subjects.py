"""What a check can be given: a step, a generator, or neurons that stand for their step."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import isclose
from typing import TypeAlias

import numpy as np

from ..api.state import State, solve
from ..composite.control import CompositeControl
from ..convergence.time_steps import fitted_step, in_steps, usual_step
from ..model.extensions.composite import Composite
from ..model.neurons import VoltageModel
from ..model.population import Population, require_steps
from ..model.slips.asking import unquestioned
from ..model.variables import variables_of
from ..neuron.mesh.uniform import Mesh
from ..tensor.chains.conservation import ROUNDING, LeakError
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tensor.linalg import each_once
from ..tensor.operators.kronecker import KroneckerOperator
from ..tensor.trains.columns import ColumnValues
from ..tuning import Derived, Limit

Neurons: TypeAlias = Population | Composite | State
_NEURONS = "a Population, a Composite or a State"

# The tolerance at which neurons are solved for a check that does not depend on their accuracy.
ROUGH: Limit[float] = 1e-2
# The steps that a Composite is built of are compressed to the tolerance, but to 1e-7 at best. At
# this tolerance, the negative entries which that leaves in them are smaller than it.
COMPRESSED: Derived[float] = 1e-6


@contextmanager
def _leaks_fail() -> Iterator[None]:
    """Make a failed check of the solver's refusal of a `Composite` that leaks."""
    try:
        yield
    except LeakError as error:
        raise AssertionError(str(error)) from None


@_leaks_fail()
def state_of(neurons: Neurons, tol: float = ROUGH, on_bins: bool = False) -> State:
    """Return `neurons` solved in steps, on the default cells or `on_bins`.

    At dt=0 the steps are the longest of those from which the solver takes the limit.
    """
    if isinstance(neurons, State):
        if neurons.population.dt:
            return neurons
        tol, neurons = neurons.tol, neurons.population
    if isinstance(neurons, Population) and not neurons.dt:
        if neurons.synapses:
            require_steps(neurons, "A check of neurons with synapses")
        step = fitted_step(usual_step(neurons, tol), None)
        # A fixed mesh holds a refractory period only in whole steps.
        with unquestioned():
            neurons = replace(neurons, dt=step) if on_bins else in_steps(neurons, step)
    return solve(neurons, tol, mesh=_bins(neurons) if on_bins else None)


def _bins(neurons: Population | Composite) -> Mesh | None:
    """Return coarse bins that reach well below each reset and rest, if the neurons take a mesh."""
    population = neurons.populations[0] if isinstance(neurons, Composite) else neurons
    cells = [cell for cell in population.neurons if isinstance(cell, VoltageModel)]
    if not cells or variables_of(population):
        return None
    span = max(cell.v_th - cell.v_reset for cell in cells)
    return Mesh.uniform(span / 8, min(min(cell.v_reset, cell.v_rest) for cell in cells) - span / 2)


@_leaks_fail()
def operator_of(given: object, name: str, on_bins: bool = False) -> KroneckerOperator:
    """Return an operator as it is, and of neurons their step."""
    if isinstance(given, Composite):
        # Its first level needs no joint solve, which may take minutes if the neurons interact.
        control = state_of(given, COMPRESSED if on_bins else ROUGH, on_bins)._control
        assert isinstance(control, CompositeControl)
        return control.engine.first_step.operator
    if isinstance(given, Neurons):
        return state_of(given, on_bins=on_bins).operator()
    if not isinstance(given, KroneckerOperator):
        raise TypeError(f"{name} must be a SumOfKronecker, {_NEURONS}, got {type(given).__name__}.")
    return given


@_leaks_fail()
def tensor_of(given: object, name: str) -> Tucker | TensorTrain:
    """Return a low-rank tensor as it is, and of neurons their joint distribution."""
    if isinstance(given, Neurons):
        return state_of(given).joint()
    if not isinstance(given, Tucker | TensorTrain):
        raise TypeError(
            f"{name} must be a Tucker, a TensorTrain, {_NEURONS}, got {type(given).__name__}."
        )
    return given


def is_generator(operator: KroneckerOperator, stated: bool | None) -> bool:
    """Tell a generator from a step, either of which may be faulty, unless that is `stated`.

    The columns' sums cannot decide, since they are what is checked. But a generator's diagonal is
    nowhere positive, and somewhere negative. So a step that loses all its mass stays a step.
    """
    if stated not in (None, True, False):
        raise TypeError(f"generator={stated!r} is not allowed: give True, False or None.")
    is_square = operator.input_shape == operator.output_shape
    if stated and not is_square:
        raise ValueError(f"{operator!r} is not square in every mode, so it is no generator.")
    if stated is not None or not is_square:
        return bool(stated)
    terms = operator._as_sum()
    means = [each_once(lambda a: a.sum() / a.shape[1], family) for family in terms._factors]
    if isclose(terms.weights @ np.prod(means, axis=0), 1.0, rel_tol=1e-6):
        return False
    diagonal = ColumnValues(operator._as_train(), lambda matrix: matrix.diagonal())
    extremes = diagonal.at(diagonal.telling_states())
    return bool(extremes.max() <= ROUNDING * rate_scale(operator) < -extremes.min())


def rate_scale(generator: KroneckerOperator) -> float:
    """Return the sum of the terms' largest diagonal entries, in magnitude; 1 if there are none.

    No state is left at a higher rate, and round-off is proportional to it.
    """
    terms = generator._as_sum()
    sizes = [each_once(lambda a: abs(a.diagonal()).max(), family) for family in terms._factors]
    return float(abs(terms.weights) @ np.prod(sizes, axis=0)) or 1.0
