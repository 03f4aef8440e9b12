"""Rates, covariances and higher moments of the spike trains, at given lags."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from .. import tuning
from .._errors import AccuracyError, warn
from .._resources import TooLargeError, check_memory
from ..convergence.engine import Engine
from ..convergence.error_control import Converged, ErrorControl, Measured, unbiased, worst
from ..convergence.systems import SPIKES, Purpose
from ..convergence.time_steps import known_synchrony
from ..model.checks import floor_steps, number, whole_steps
from ..model.population import require_steps
from ..neuron.level import Level
from ..results.classes import ConditionalRate, Covariance, Estimate, ThirdCumulant, ThirdMoment
from ..tuning import Fitted
from .conditioning import Conditioning

# A basis made for a surrogate cannot tell a rate below this share of the surrogate's from none.
UNRESOLVED: Fitted[float] = 1e-5


def per_second(engine: Engine) -> float:
    """Return the steps in a second."""
    return 1000.0 / engine.population.dt


def probability(engine: Engine, level: Level, neuron: int) -> float:
    """Return the probability that `neuron` fires in a step."""
    found = engine.probability(neuron, level)
    return found if found > _resolution(engine, level, neuron) else 0.0


def _resolution(engine: Engine, level: Level, neuron: int) -> float:
    """Return the least probability of a spike in a step that can be told from none."""
    if not engine.wiring.is_reached(neuron):
        return tuning.SILENT
    surrogate = engine.chain(neuron, level).rate
    return max(UNRESOLVED * surrogate, tuning.SILENT / tuning.NEGLIGIBLE_SHARE)


def is_silent(control: ErrorControl, neuron: int) -> bool:
    """Return whether `neuron` never fires, as far as double precision can tell."""
    engine = control.engine
    if engine.wiring.is_reached(neuron):
        return not probability(engine, control.confirming([neuron]), neuron)
    own = engine.neuron(neuron)
    return not own.orbits(control.first) and own.chain(control.second).rate <= tuning.SILENT


def require_spikes(control: ErrorControl, neurons: Sequence[int], what: str) -> None:
    """Refuse a statistic that divides by the spikes of a neuron that has none."""
    for neuron in neurons:
        if is_silent(control, neuron):
            least = _resolution(control.engine, control.confirming([neuron]), neuron)
            raise ValueError(
                f"Cannot give {what}: it does not exist, as neuron {neuron} never fires (its rate "
                f"is below {least * per_second(control.engine):.0e} Hz). Give it more input."
            )


def resolving_ripples(engine: Engine, level: Level, neurons: Sequence[int]) -> Level:
    """Return `level`, with the cells that ripples need if all `neurons` are one, on its own."""
    if len({engine.wiring.originals[i] for i in neurons}) > 1 or engine.wiring.is_reached(*neurons):
        return level
    return engine.neuron(neurons[0]).resolving_ripples(level)


def conditionings(
    engine: Engine, level: Level, neurons: Sequence[int], central: bool, purpose: Purpose = SPIKES
) -> list[tuple[Conditioning, list[int], list[int]]] | None:
    """Split spikes of `neurons` into independent systems; None if their moment is plainly zero.

    Each system comes with the numbers of its spikes in `neurons`, and their modes. A central moment
    must be of third order at most.
    """
    neurons = [engine.wiring.originals[neuron] for neuron in neurons]
    parts = engine.parts(neurons)
    if engine.choices.mesh:  # too fine a mesh is refused here, before any work is done on it
        for part in parts:
            engine.system(part, level, purpose)
    reached = list(filter(engine.wiring.is_reached, neurons))
    chains = (engine.chain(neuron, level) for neuron in neurons if neuron not in reached)
    if (central and len(parts) > 1) or any(c.rate <= tuning.SILENT for c in chains):
        return None
    found = []
    for part in parts:
        numbers = [k for k, neuron in enumerate(neurons) if neuron in part]
        repeats = len(numbers) > len({neurons[k] for k in numbers})
        own = purpose._replace(
            refires=repeats and (len(part) > 1 or engine.wiring.is_reached(*part))
        )
        if engine.wiring.is_reached(*part):
            most = max(Counter(neurons[k] for k in numbers).values())
            own = own._replace(repeats=max(min(most, len(numbers) - 1) - 1, 0))
        solved = engine.solved(part, level, own)
        rates = {i: solved.alone(part.index(i)).rate for i in reached if i in part}
        if any(rate <= _resolution(engine, level, i) for i, rate in rates.items()):
            return None
        found.append(
            (Conditioning(solved, central), numbers, [part.index(neurons[k]) for k in numbers])
        )
    return found


def slow_bias(engine: Engine, level: Level, neurons: Sequence[int], lags: float = np.inf) -> Any:
    """Return `Measured.bias` for a sum over `lags`, if a slow chain's round-off adds up in it."""
    memory = max(engine.chain(neuron, level).memory for neuron in neurons)
    bias = tuning.SLOW_ROUND_OFF * memory * min(memory, lags)
    if bias < level.accuracy or all(len(part) == 1 for part in engine.parts(neurons)):
        return None
    if bias > tuning.MEANINGLESS:
        raise AccuracyError(
            f"One of the neurons {tuple(neurons)} changes so slowly that a sum over many lags is "
            "lost in round-off. Ask for a covariance, or for a short window."
        )
    return lambda: bias


def rate(control: ErrorControl, neuron: int) -> Converged:
    """Return a neuron's rate in Hz."""
    is_reached = control.engine.wiring.is_reached(neuron)

    def measure(engine: Engine, level: Level) -> Measured:
        if orbits := engine.neuron(neuron).orbits(level):
            value = per_second(engine) / orbits.period
            return Measured(value, value, lambda: orbits.ambiguity)
        if value := probability(engine, level, neuron) * per_second(engine):
            value /= 1 + engine.chain(neuron, level).rate_excess
        elif not is_reached:
            # A rate well below 0 shows that the cells are too wide, and must not pass for silence.
            signed = engine.probability(neuron, level) * per_second(engine)
            value = signed if signed < -tuning.NO_RATE else 0.0
        floor = _resolution(engine, level, neuron) / control.tol * per_second(engine)
        return Measured(value, max(abs(value), floor), None if is_reached else unbiased)

    what = f"the rate of neuron {neuron}"
    found = control.converge(what, measure, [neuron], of_spikes=True)
    least = _resolution(control.engine, found.level, neuron) * per_second(control.engine)
    if is_reached and max(control.tol * found.values, tuning.NO_RATE) < found.errors <= least:
        warn(
            f"Could not bring {what} within tol={control.tol:g}: its synapses make it fire so much "
            f"less than random input would, that it is known only to {found.errors:.1g} Hz."
        )
    return found._replace(values=max(found.values, 0.0))  # a limit of rates near none may dip


def lag_steps(control: ErrorControl, max_lag: Any, axes: int = 1) -> np.ndarray:
    """Return the whole steps from −`max_lag` to `max_lag`."""
    max_lag = number("max_lag", max_lag, "ms", minimum=0)
    count = int(floor_steps(max_lag, control.engine.population.dt))
    if count > tuning.MAX_LAGS:
        raise TooLargeError(
            f"max_lag={max_lag:g} ms is {count:.3g} steps, over the limit of {tuning.MAX_LAGS}: "
            "lower it."
        )
    job = f"max_lag={max_lag:g} ms, with {2 * count + 1} lags on each of {axes} axes,"
    check_memory(120.0 * (2 * count + 1) ** axes, job, "Lower max_lag.")
    return np.arange(-count, count + 1)


def with_bins(control: ErrorControl, bin_width: Any) -> tuple[ErrorControl, float]:
    """Return a control whose steps divide `bin_width`, and that width in ms."""
    width = number("bin_width", bin_width, "ms", above=0)
    control = control.stepping(width)
    if (steps := whole_steps("bin_width", width, control.finest.population.dt)) > tuning.MAX_LAGS:
        raise TooLargeError(
            f"bin_width is {steps:.3g} steps, over the limit of {tuning.MAX_LAGS}: lower it."
        )
    return control, width


def steps_in(time: float, engine: Engine) -> int:
    """Return the steps in a `time` (ms) that is known to be a whole number of them."""
    return round(time / engine.population.dt)


def covariance(
    control: ErrorControl, i: int, j: int, max_lag: Any, bin_width: Any = None
) -> Covariance:
    """Return the covariance of neuron `i`'s spikes at each lag after neuron `j`'s."""
    if bin_width is None:
        require_steps(control.population, "A covariance without bins", "Give a bin_width")
        bin_width = control.population.dt
    control, bin_width = with_bins(control, bin_width)
    finest = steps_in(bin_width, control.finest.engine)
    bins = int(lag_steps(control.finest, max_lag)[-1]) // finest
    # The middle bin, the others, and the value of the same step each have a scale of their own.
    kinds = np.append(np.arange(-bins, bins + 1) == 0, 2)
    is_continuous = not control.population.dt
    known = known_synchrony(control.population, i, j) if is_continuous else None
    if control.engine.wiring.originals[i] == control.engine.wiring.originals[j]:
        known = None

    def binned(engine: Engine, level: Level, ripples: bool) -> Measured:
        width = steps_in(bin_width, engine)
        reach = (bins + 1) * width - 1
        fine = _moment_at(engine, level, (i, j), (np.arange(-reach, reach + 1), 0), True, ripples)
        values = np.append(_triangular_means(fine, width), fine[reach])
        mean = _product_of_rates(engine, level, (i, j))
        scales = _scales(values, kinds, mean * tuning.MOMENT_ROUND_OFF / control.tol)
        if is_continuous:  # the synchrony itself, which may well be nothing beside the middle bin's
            values[-1] = (values[-1] + mean) / per_second(engine) * (known is None)
            scales[-1] = max(values[-1], (abs(values[bins]) + mean) * bin_width / 1000)
        return Measured(values, scales)

    @cache
    def shows_ripples(engine: Engine) -> bool:
        """A lattice's ripples cost most of the time, and bins often even them out."""
        first = control.start((i, j), of_spikes=True)
        if control.population.dt:  # there, a bin holds too few steps to be worth the trial
            return True
        if not any(len(engine.chain(n, first).refined_firing(1)) for n in (i, j)):
            return True  # on finer levels, if at all
        right, plain = binned(engine, first, True), binned(engine, first, False)
        effect = worst(abs(right.values - plain.values), right.scales)
        return effect > tuning.NEGLIGIBLE_SHARE * control.tol

    def measure(engine: Engine, level: Level) -> Measured:
        return binned(engine, level, shows_ripples(engine))

    what = f"the covariance of neurons {i} and {j}"
    values, errors, level = control.converge(what, measure, (i, j), of_spikes=True)
    if not is_continuous:
        mean = _product_of_rates(control.engine, level, (i, j))
        values[-1] = (values[-1] + mean) / per_second(control.engine)
    return Covariance(
        values=values[:-1],
        error=float(errors[:-1].max()),
        neurons=(i, j),
        lags=finest * np.arange(-bins, bins + 1) * control.finest.population.dt,
        synchrony=max(float(values[-1]), 0.0) if known is None else known,
    )


def _triangular_means(fine: np.ndarray, width: int) -> np.ndarray:
    """Average a curve around every `width`-th lag, over all pairs of steps in two such bins."""
    rows = np.append(0.0, fine).reshape(-1, width)
    rising = np.arange(width) / width**2
    return rows[:-1] @ rising + rows[1:] @ (1 / width - rising)


def conditional_rate(control: ErrorControl, i: int, j: int, max_lag: Any) -> ConditionalRate:
    """Return the rate of neuron `i` at each lag after a spike of neuron `j`."""
    require_steps(control.population, "A conditional rate", "Ask for a covariance in bins")
    steps, what = lag_steps(control, max_lag), f"the rate of neuron {i} given a spike of neuron {j}"
    require_spikes(control, [j], what)

    def measure(engine: Engine, level: Level) -> Measured:
        values = _moment_at(engine, level, (i, j), (steps, 0), False)
        values /= _product_of_rates(engine, level, [j])
        share = 1.0 if engine.wiring.is_reached(i, j) else tuning.MOMENT_ROUND_OFF / control.tol
        floor = share * _product_of_rates(engine, level, [i])
        return Measured(values, _scales(values, steps == 0, floor))

    values, errors, _ = control.converge(what, measure, [i, j], of_spikes=True)
    lags = steps * control.engine.population.dt
    return ConditionalRate(values=values, error=float(errors.max()), neurons=(i, j), lags=lags)


def third(control: ErrorControl, neurons: tuple[int, ...], max_lag: Any, central: bool) -> Any:
    """Return the third moment or cumulant over the whole plane of lags."""
    require_steps(control.population, "A plane of single lags", "Ask for count_cumulant()")
    steps = lag_steps(control, max_lag, axes=2)
    kind = ThirdCumulant if central else ThirdMoment
    what = f"the {kind._quantity} of neurons {neurons}"
    values, errors, _ = _on_steps(control, what, neurons, (steps[:, None], steps, 0), central)
    lags = steps * control.engine.population.dt
    return kind(values=values, error=float(errors.max()), neurons=neurons, lags=lags)


def moment(control: ErrorControl, neurons: tuple[int, ...], steps: Sequence[int]) -> Estimate:
    """Return the raw moment of spikes of `neurons` in the given `steps`."""
    what = f"the moment of neurons {neurons}"
    values, errors, _ = _on_steps(control, what, neurons, [np.array([k]) for k in steps], False)
    return Estimate(values[0], errors[0])


def _on_steps(
    control: ErrorControl, what: str, neurons: Sequence[int], steps: Sequence[Any], central: bool
) -> Converged:
    ties = sum(np.equal(a, b).astype(np.int8) for k, a in enumerate(steps) for b in steps[:k])

    def measure(engine: Engine, level: Level) -> Measured:
        values = _moment_at(engine, level, neurons, steps, central)
        mean = _product_of_rates(engine, level, neurons)
        # A lone raw moment may be all but zero, as within a refractory period.
        # In a circuit, whose neurons are always reduced, so may a whole plane of them.
        is_sharp = values.size > 1 and not engine.wiring.is_reached(*neurons)
        share = tuning.MOMENT_ROUND_OFF / control.tol if central or is_sharp else 1.0
        return Measured(values, _scales(values, ties, share * mean))

    return control.converge(what, measure, neurons, of_spikes=True)


def _moment_at(
    engine: Engine,
    level: Level,
    neurons: Sequence[int],
    steps: Any,
    central: bool,
    ripples: bool = True,
) -> np.ndarray:
    values = np.full(np.broadcast_shapes(*map(np.shape, steps)), per_second(engine) ** len(neurons))
    parts = conditionings(engine, resolving_ripples(engine, level, neurons), neurons, central)
    if parts is None:
        return np.zeros_like(values)
    for conditioning, numbers, modes in parts:
        conditioning.ripples = ripples
        values *= conditioning.at_steps(modes, [np.atleast_1d(steps[k]) for k in numbers])
    return values


def _product_of_rates(engine: Engine, level: Level, neurons: Sequence[int]) -> float:
    return float(np.prod([probability(engine, level, n) * per_second(engine) for n in neurons]))


def _scales(values: np.ndarray, kinds: Any, floor: float) -> np.ndarray:
    """Judge each kind of entry against the largest of its own kind. Exact zeros stay exact."""
    kinds, scales = np.broadcast_to(kinds, values.shape), np.zeros(values.shape)
    if values.any():
        for kind in np.unique(kinds):
            scales[kinds == kind] = max(np.abs(values[kinds == kind]).max(), floor)
    return scales
