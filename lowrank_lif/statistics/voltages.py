"""Statistics of the voltages: densities, distribution functions and moments."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from .. import tuning
from .._errors import AccuracyError, warn
from .._refinement import Budgeted
from ..convergence.approximation import Approximation
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..convergence.statistic import Measured, Statistic
from ..inputs.heavy_tails import missed_moment
from ..model.checks import number
from ..model.variables import Shown
from ..neuron.protocol import Grid, NeuronChain
from ..results.classes import Cumulative, Density, Estimate, VariableCumulative, VariableDensity
from ..tensor.linalg import mode_products
from .moments import require_spikes
from .reporting import ErrorFields, error_of, estimate

Functions = Callable[[NeuronChain], np.ndarray]


def _expectation(at: Approximation, functions: dict[int, Functions]) -> np.ndarray:
    """Return the mean of a product of functions of state, one axis for each neuron's rows."""
    parts, blocks = at.groups(functions), []
    for part in parts:
        system, core = at.solved(part)
        own = {k: functions[neuron] for k, neuron in enumerate(part) if neuron in functions}
        rows = [
            mode.observe(own[k](mode.chain)) if k in own else mode.marginal.mass[None]
            for k, mode in enumerate(system.modes)
        ]
        others = tuple(k for k in range(core.ndim) if k not in own)
        blocks.append(mode_products(core, rows).squeeze(others))
    order = [neuron for part in parts for neuron in part if neuron in functions]
    return reduce(np.multiply.outer, blocks).transpose([order.index(n) for n in functions])


def require_distinct(engine: Engine, neurons: Sequence[int], what: str) -> None:
    """Refuse a joint distribution that lies on a diagonal."""
    first: dict[int, int] = {}
    for neuron in neurons:
        original = engine.wiring.originals[neuron]
        if original in first:
            reason = (
                f"neuron {neuron} is named twice"
                if first[original] == neuron
                else f"neurons {first[original]} and {neuron} are alike and share all their input "
                "(c = 1), so their voltages are always equal"
            )
            raise ValueError(f"Cannot give {what}: {reason}. Name it once.")
        first[original] = neuron


def require_one_or_two(neurons: Sequence[int], name: str) -> None:
    """Refuse a density or the like that would have too many axes."""
    if len(neurons) not in (1, 2):
        raise ValueError(
            f"A {name} is of one or two neurons, not of {len(neurons)}: for more, use joint()."
        )


def with_refractory(table: np.ndarray, free: np.ndarray) -> Measured[np.ndarray]:
    """Flatten `table` and append the refractory mass, so that both are held to tol together."""
    scales = np.append(np.full(table.size, max(table.max(), 1e-9)), 1.0)
    return Measured(np.append(table, 1 - free), scales)


def density_on_grids(
    found: Budgeted[np.ndarray], grids: dict[int, Grid], variable: Shown
) -> Density:
    """Return the values of `with_refractory` as a density; `grids` has one for each neuron."""
    fields = _fields(found, grids)
    if variable.name == "voltage":
        return Density(**fields, refractory=float(np.clip(found.values[-1], 0.0, 1.0)))
    return VariableDensity(
        **fields, variable=variable.name, axis_unit=variable.unit, refractory=0.0
    )


class _GridFields(ErrorFields):
    values: np.ndarray
    neurons: tuple[int, ...]
    voltages: np.ndarray | tuple[np.ndarray, ...]


def _fields(found: Budgeted[np.ndarray], grids: dict[int, Grid]) -> _GridFields:
    voltages = tuple(grid.voltages for grid in grids.values())
    return {
        # What dips below zero is error, and never more than the estimate says.
        "values": np.maximum(found.values[:-1], 0.0).reshape([len(axis) for axis in voltages]),
        **error_of(found, slice(-1)),
        "neurons": tuple(grids),
        "voltages": voltages if len(voltages) == 2 else voltages[0],
    }


def checked_spacing(spacing: object, variable: Shown) -> float | None:
    """Return the user's `resolution` of a density."""
    if spacing is None:
        return None
    return number("resolution", spacing, "mV" if variable.unit == "mV" else "", above=0)


def density(
    control: ErrorControl,
    neurons: tuple[int, ...],
    given: int | None,
    spacing: object,
    variable: Shown,
) -> Density:
    """Return the smoothed density, perhaps in the time step of a spike of the neuron `given`."""
    return density_on_grids(*_smoothed(control, neurons, given, spacing, variable, False), variable)


def cumulative(
    control: ErrorControl,
    neurons: tuple[int, ...],
    given: int | None,
    spacing: object,
    variable: Shown,
) -> Cumulative:
    """Return the smoothed distribution function, with the arguments of `density`."""
    fields = _fields(*_smoothed(control, neurons, given, spacing, variable, True))
    if variable.name == "voltage":
        return Cumulative(**fields)
    return VariableCumulative(**fields, variable=variable.name, axis_unit=variable.unit)


def _smoothed(
    control: ErrorControl,
    neurons: tuple[int, ...],
    given: int | None,
    spacing: object,
    variable: Shown,
    is_cumulative: bool,
) -> tuple[Budgeted[np.ndarray], dict[int, Grid]]:
    kind = "cumulative distribution" if is_cumulative else "density"
    require_one_or_two(neurons, kind)
    name, conditions = f"the {kind} of neurons {neurons}", () if given is None else (given,)
    require_distinct(control.engine, neurons + conditions, name)
    usual = control.at(needs := Needs(neurons + conditions, voltages=True))
    require_spikes(usual, conditions, f"{name}, given a spike,")
    usual.groups(needs.neurons)  # refuses too large a circuit before any work
    grids = {}
    for neuron in neurons:
        chain = usual.chain(neuron)
        grid = chain.observable(variable.name).grid(
            usual.masses(neuron), checked_spacing(spacing, variable)
        )
        # The time steps of continuous time each have a lower threshold.
        has_top = variable.name == "voltage" and control.engine.neuron(neuron).fires
        grids[neuron] = grid.up_to(control.population.neurons[neuron].v_th) if has_top else grid
    if variable.name == "voltage":
        # A joint density is smoothed along both axes, so its cells may be wider.
        finest = min(grid.spacing for grid in grids.values())
        needs = needs._replace(spacing=len(neurons) ** 2 * finest)

    def rows(grid: Grid) -> Functions:
        def of(chain: NeuronChain) -> np.ndarray:
            own = chain.observable(variable.name)
            return np.vstack([own.smoothed(grid, is_cumulative), own.is_free])

        return of

    functions = {neuron: rows(grid) for neuron, grid in grids.items()}
    functions |= {n: lambda chain: chain.spike[None] for n in conditions}
    inner, corner = (slice(-1),) * len(neurons), (-1,) * len(neurons)

    def measure(at: Approximation) -> Measured[np.ndarray]:
        table = _expectation(at, functions)
        if given is not None:
            table = table[..., 0] / at.probability(given)
        return with_refractory(table[inner], table[corner])

    return control.converge(Statistic(name, needs, measure)), grids


def moment_scale(value: float, spreads: Sequence[float], tol: float) -> float:
    """Return what the error of a moment of voltages with these `spreads` (mV) is judged against.

    It may vanish by cancellation, so its scale is at least a tenth of their product.
    """
    return max(abs(value), 0.1 * float(np.prod(np.maximum(spreads, tuning.STILL_VOLTAGE / tol))))


def voltage_moment(control: ErrorControl, neurons: tuple[int, ...], central: bool) -> Estimate:
    """Return the mean of the product of the neurons' voltages."""

    def measure(at: Approximation) -> Measured[float]:
        value = _moment(at, neurons, central)
        return Measured(value, moment_scale(value, [_spread(at, i) for i in neurons], control.tol))

    name, engine = f"the voltage moment of neurons {neurons}", control.engine
    needs = Needs(neurons, voltages=True, power=max(len(neurons), 2))
    value = (found := control.converge(Statistic(name, needs, measure))).values
    fire = [engine.neuron(i).fires for i in neurons]
    missed = max(missed_moment(population, neurons, fire) for population in engine.populations)
    if missed > max(control.tol * abs(value), float(found.errors)):
        message = (
            f"Could not bring {name} within tol={control.tol:g}: amplitudes that are too rare for "
            f"the ranges add about {missed:.2g} to its {value:.4g}; under a heavy tail it may be "
            "infinite. Truncate their distribution, or ask for a lower moment."
        )
        if missed > tuning.MEANINGLESS * abs(value):
            raise AccuracyError(message)
        warn(message)
    parts = {**found.parts, "ranges": found.parts.get("ranges", 0.0) + missed}
    return estimate(found._replace(parts=parts), value)


def voltage_correlation(control: ErrorControl, i: int, j: int) -> Estimate:
    """Return the correlation coefficient of two neurons' voltages."""
    name = f"the voltage correlation of neurons {i} and {j}"
    usual = control.at(needs := Needs((i, j), voltages=True, power=2))
    for neuron in (i, j):
        is_at_rest = usual.is_undriven(neuron) and not usual.probability(neuron)
        if is_at_rest or _spread(usual, neuron) < tuning.STILL_VOLTAGE:
            raise ValueError(
                f"Cannot give {name}: neuron {neuron}'s voltage does not vary. Give it some input."
            )

    def measure(at: Approximation) -> Measured[float]:
        spread = _spread(at, i) * _spread(at, j)
        value = float(np.clip(_moment(at, (i, j), True) / spread, -1.0, 1.0))
        return Measured(value, max(abs(value), tuning.SMALL_CORRELATION))

    found = control.converge(Statistic(name, needs, measure))
    return estimate(found, found.values)


def _spread(at: Approximation, neuron: int) -> float:
    return float(np.sqrt(max(_moment(at, (neuron, neuron), True), 0.0)))


def _moment(at: Approximation, neurons: Sequence[int], central: bool) -> float:
    def power(exponent: int, about: float) -> Functions:
        return lambda chain: chain.voltage.power(exponent, about)[None]

    functions = {
        neuron: power(exponent, _moment(at, [neuron], False) if central else 0.0)
        for neuron, exponent in Counter(map(at.original, neurons)).items()
    }
    return float(_expectation(at, functions).item())
