"""Statistics of the voltages: densities, distribution functions and moments."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .. import tuning
from .._errors import AccuracyError, warn
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl, Measured
from ..convergence.systems import VOLTAGES
from ..inputs.heavy_tails import missed_moment
from ..model.checks import number
from ..model.variables import Shown
from ..neuron.level import Level
from ..neuron.protocol import Grid, NeuronChain
from ..results.classes import Cumulative, Density, Estimate, VariableCumulative, VariableDensity
from ..tensor.linalg import mode_products
from .moments import probability, require_spikes

Functions = Callable[[NeuronChain], np.ndarray]


def _expectation(engine: Engine, level: Level, functions: dict[int, Functions]) -> np.ndarray:
    """Return the mean of a product of functions of state, one axis for each neuron's rows."""
    parts, blocks = engine.parts(functions), []
    for part in parts:
        system, core = engine.solved(part, level, VOLTAGES)
        rows = [
            mode.observe(functions[n](mode.chain)) if n in functions else mode.marginal.mass[None]
            for n, mode in zip(part, system.modes, strict=True)
        ]
        others = tuple(k for k, neuron in enumerate(part) if neuron not in functions)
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


def with_refractory(table: np.ndarray, free: Any) -> Measured:
    """Flatten `table` and append the refractory mass, so that both are held to tol together."""
    scales = np.append(np.full(table.size, max(table.max(), 1e-9)), 1.0)
    return Measured(np.append(table, 1 - free), scales)


def on_grids(
    values: np.ndarray,
    error: float,
    grids: dict[int, Grid],
    variable: Shown,
    cumulative: bool = False,
) -> Any:
    """Return the values of `with_refractory` as a result; `grids` has one for each neuron."""
    voltages = tuple(grid.voltages for grid in grids.values())
    found: dict[str, Any] = {
        # What dips below zero is error, and never more than the estimate says.
        "values": np.maximum(values[:-1], 0.0).reshape([len(axis) for axis in voltages]),
        "error": error,
        "neurons": tuple(grids),
        "voltages": voltages if len(voltages) == 2 else voltages[0],
    }
    if variable.name != "voltage":
        found |= {"variable": variable.name, "axis_unit": variable.unit}
        return (
            VariableCumulative(**found) if cumulative else VariableDensity(**found, refractory=0.0)
        )
    if cumulative:
        return Cumulative(**found)
    return Density(**found, refractory=float(np.clip(values[-1], 0.0, 1.0)))


def distribution(
    control: ErrorControl,
    neurons: tuple[int, ...],
    given: Any,
    spacing: Any,
    variable: Shown,
    cumulative: bool,
) -> Any:
    """Return the smoothed density or distribution function, perhaps in the step of a spike."""
    name = "cumulative distribution" if cumulative else "density"
    require_one_or_two(neurons, name)
    what, conditions = f"the {name} of neurons {neurons}", () if given is None else (given,)
    require_distinct(control.engine, neurons + conditions, what)
    require_spikes(control, conditions, f"{what}, given a spike,")
    spacing = (
        None
        if spacing is None
        else number("resolution", spacing, "mV" if variable.unit == "mV" else "", above=0)
    )
    control.engine.parts(neurons + conditions)  # refuses too large a circuit before any work
    chains = {neuron: control.engine.chain(neuron, control.second) for neuron in neurons}
    grids = {
        n: chain.observable(variable.name).grid(chain.stationary, spacing)
        for n, chain in chains.items()
    }
    if variable.name == "voltage":  # the steps of continuous time each have a lower threshold
        for n in (n for n in neurons if control.engine.neuron(n).fires):
            grids[n] = grids[n].up_to(control.population.neurons[n].v_th)

    def rows(grid: Grid) -> Functions:
        def of(chain: NeuronChain) -> np.ndarray:
            own = chain.observable(variable.name)
            return np.vstack([own.smoothed(grid, cumulative), own.is_free])

        return of

    functions = {neuron: rows(grid) for neuron, grid in grids.items()}
    functions |= {n: lambda chain: chain.spike[None] for n in conditions}
    inner, corner = (slice(-1),) * len(neurons), (-1,) * len(neurons)
    widest = np.inf
    if control.smoothness(neurons + conditions):  # atoms need cells as narrow as the smoothing
        widest = 2 * len(grids) ** 2 * min(grid.spacing for grid in grids.values())

    def measure(engine: Engine, level: Level) -> Measured:
        level = level.narrowed(widest) if variable.name == "voltage" else level
        table = _expectation(engine, level, functions)
        if given is not None:
            table = table[..., 0] / probability(engine, level, given)
        return with_refractory(table[inner], table[corner])

    values, errors, _ = control.converge(what, measure, neurons + conditions)
    return on_grids(values, float(errors[:-1].max()), grids, variable, cumulative)


def voltage_moment(control: ErrorControl, neurons: tuple[int, ...], central: bool) -> Estimate:
    """Return the mean of the product of the neurons' voltages."""

    def measure(engine: Engine, level: Level) -> Measured:
        level = level.for_moments(max(len(neurons), 2))
        value = _moment(engine, level, neurons, central)
        # A moment may vanish by cancellation, so it is judged against the spreads too.
        least = tuning.STILL_VOLTAGE / control.tol
        spreads = [max(_spread(engine, level, neuron), least) for neuron in neurons]
        return Measured(value, max(abs(value), 0.1 * float(np.prod(spreads))))

    what = f"the voltage moment of neurons {neurons}"
    value, error, _ = control.converge(what, measure, neurons)
    engine = control.engine
    missed = missed_moment(engine.population, neurons, [engine.neuron(i).fires for i in neurons])
    if missed > max(control.tol * abs(value), error):
        message = (
            f"Could not bring {what} within tol={control.tol:g}: amplitudes that are too rare to "
            f"resolve add about {missed:.2g} to its {value:.4g}; under a heavy tail it may be "
            "infinite. Truncate their distribution, or ask for a lower moment."
        )
        if missed > tuning.MEANINGLESS * abs(value):
            raise AccuracyError(message)
        warn(message)
    return Estimate(value, error + missed)


def voltage_correlation(control: ErrorControl, i: int, j: int) -> Estimate:
    """Return the correlation coefficient of two neurons' voltages."""
    what = f"the voltage correlation of neurons {i} and {j}"
    for neuron in (i, j):
        level = control.confirming([neuron])
        if _spread(control.engine, level, neuron) < tuning.STILL_VOLTAGE or (
            not control.engine.chains.surrogate(neuron).streams
            and not probability(control.engine, level, neuron)
        ):
            raise ValueError(
                f"Cannot give {what}: neuron {neuron}'s voltage does not vary. Give it some input."
            )

    def measure(engine: Engine, level: Level) -> Measured:
        level = level.for_moments(2)
        spread = _spread(engine, level, i) * _spread(engine, level, j)
        value = float(np.clip(_moment(engine, level, (i, j), True) / spread, -1.0, 1.0))
        return Measured(value, max(abs(value), tuning.SMALL_CORRELATION))

    return Estimate(*control.converge(what, measure, [i, j])[:2])


def _spread(engine: Engine, level: Level, neuron: int) -> float:
    return float(np.sqrt(max(_moment(engine, level, (neuron, neuron), True), 0.0)))


def _moment(engine: Engine, level: Level, neurons: Sequence[int], central: bool) -> float:
    def power(exponent: int, about: float) -> Functions:
        return lambda chain: chain.voltage.power(exponent, about)[None]

    exponents = Counter(engine.wiring.originals[neuron] for neuron in neurons)
    functions = {
        neuron: power(exponent, _moment(engine, level, [neuron], False) if central else 0.0)
        for neuron, exponent in exponents.items()
    }
    return float(_expectation(engine, level, functions).item())
