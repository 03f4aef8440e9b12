"""Rates, covariances and higher moments of the spike trains, at given lags."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .. import tuning
from .._errors import AccuracyError, warn
from .._refinement import Budgeted, Part
from .._resources import TooLargeError, check_memory
from ..convergence.approximation import Approximation
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..convergence.statistic import Measured, Statistic
from ..convergence.time_steps import known_synchrony
from ..model.checks import floor_steps, number, whole_steps
from ..model.population import require_steps
from ..results.classes import ConditionalRate, Covariance, Estimate, ThirdCumulant, ThirdMoment
from .conditioning import Conditioning, Lags
from .reporting import error_of, estimate

Third = TypeVar("Third", bound=ThirdMoment)


class SpikeGroup(NamedTuple):
    """Spikes in one independent system. `modes` maps their numbers in a moment to their modes."""

    conditioning: Conditioning
    modes: dict[int, int]


def require_spikes(at: Approximation, neurons: Sequence[int], what: str) -> None:
    """Refuse a statistic that divides by the spikes of a neuron that has none."""
    for neuron in filter(at.is_silent, neurons):
        least = at.least_probability(neuron) * at.per_second
        raise ValueError(
            f"Cannot give {what}: it does not exist, as neuron {neuron} never fires (its rate "
            f"is below {least:.0e} Hz). Give it more input."
        )


def spike_groups(at: Approximation, central: bool) -> list[SpikeGroup] | None:
    """Split the spikes that `at` needs into independent systems; None if their moment is 0.

    A central moment must be of third order at most.
    """
    neurons = [at.original(neuron) for neuron in at.needs.neurons]
    groups = at.groups(neurons)
    if at.engine.choices.mesh:  # too fine a mesh is refused here, before any work is done on it
        for group in groups:
            at.system(group)
    if (central and len(groups) > 1) or any(map(at.is_silent, neurons)):
        return None
    found = []
    for group in groups:
        modes = {k: group.index(neuron) for k, neuron in enumerate(neurons) if neuron in group}
        found.append(SpikeGroup(Conditioning(at.solved(group), central), modes))
    return found


def with_slow_round_off(at: Approximation, lags: float = np.inf) -> dict[Part, float]:
    """Return `Measured.unseen` for a sum over `lags`, in which a slow chain's round-off adds up."""
    neurons = at.needs.neurons
    if all(len(group) == 1 for group in at.groups(neurons)):
        return at.unseen()
    memory = max(at.chain(neuron).memory for neuron in neurons)
    if (error := tuning.SLOW_ROUND_OFF * memory * min(memory, lags)) > tuning.MEANINGLESS:
        raise AccuracyError(
            f"One of the neurons {neurons} changes so slowly that a sum over many lags is "
            "lost in round-off. Ask for a covariance, or for a short window."
        )
    return at.unseen() | {"solver": error}


def rate_statistic(neuron: int, tol: float) -> Statistic[float]:
    """Describe a neuron's rate in Hz."""

    def measure(at: Approximation) -> Measured[float]:
        if orbits := at.orbits(neuron):
            value = at.per_second / orbits.period
            return Measured(value, value, lambda: {"mesh": orbits.ambiguity})
        least = at.least_probability(neuron) * at.per_second
        value = at.signed_probability(neuron) * at.per_second
        if value > least:
            value /= 1 + at.chain(neuron).rate_excess
        # A rate well below 0 shows that the cells are too wide, and must not pass for silence.
        elif value > -max(least, tuning.NO_RATE):
            value = 0.0
        return Measured(value, max(abs(value), least / tol), lambda: at.unseen_in_rate(neuron))

    return Statistic(f"the rate of neuron {neuron}", Needs.of_spikes(neuron), measure)


def rate(control: ErrorControl, neuron: int) -> Estimate:
    """Return a neuron's rate in Hz."""
    found = control.converge(statistic := rate_statistic(neuron, control.tol))
    least = control.tol * float(found.scales)
    if not found.values:  # it is known only to lie below what its system can tell from none
        found = found._replace(parts={"solver": max(least, float(found.errors))})
    if max(control.tol * found.values, tuning.NO_RATE) < found.errors <= least:
        warn(
            f"Could not bring {statistic.name} within tol={control.tol:g}: its synapses make it "
            "fire so much less than random input would, that its basis knows it only to "
            f"{found.errors:.1g} Hz."
        )
    return estimate(found, max(found.values, 0.0))  # a limit of rates near none may dip


def lag_steps(control: ErrorControl, max_lag: object, axes: int = 1) -> np.ndarray:
    """Return the whole steps from −`max_lag` to `max_lag`."""
    longest = number("max_lag", max_lag, "ms", minimum=0)
    count = int(floor_steps(longest, control.engine.population.dt))
    if count > tuning.MAX_LAGS:
        raise TooLargeError(
            f"max_lag={longest:g} ms is {count:.3g} steps, over the limit of {tuning.MAX_LAGS}: "
            "lower it."
        )
    job = f"max_lag={longest:g} ms, with {2 * count + 1} lags on each of {axes} axes,"
    check_memory(120.0 * (2 * count + 1) ** axes, job, "Lower max_lag.")
    return np.arange(-count, count + 1)


def with_bins(control: ErrorControl, bin_width: object) -> tuple[ErrorControl, float, int]:
    """Return a control whose steps divide `bin_width`; that width in ms; and its finest steps."""
    width = number("bin_width", bin_width, "ms", above=0)
    control = control.stepping(width)
    if (steps := whole_steps("bin_width", width, control.finest.population.dt)) > tuning.MAX_LAGS:
        raise TooLargeError(
            f"bin_width is {steps:.3g} steps, over the limit of {tuning.MAX_LAGS}: lower it."
        )
    return control, width, steps


def covariance(
    control: ErrorControl, i: int, j: int, max_lag: object, bin_width: object = None
) -> Covariance:
    """Return the covariance of neuron `i`'s spikes at each lag after neuron `j`'s."""
    if bin_width is None:
        require_steps(control.population, "A covariance without bins", "Give a bin_width")
        bin_width = control.population.dt
    control, width, finest = with_bins(control, bin_width)
    bins = int(lag_steps(control.finest, max_lag)[-1]) // finest
    # The middle bin, the others, and the value of the same step each have a scale of their own.
    kinds = np.append(np.arange(-bins, bins + 1) == 0, 2)
    is_continuous, originals = not control.population.dt, control.engine.wiring.originals
    is_open = is_continuous and originals[i] != originals[j]
    known = known_synchrony(control.population, i, j) if is_open else None

    def measure(at: Approximation) -> Measured[np.ndarray]:
        steps = at.steps_in(width)
        reach, mean = (bins + 1) * steps - 1, _product_of_rates(at, (i, j))
        fine = _moment_at(at, Lags(np.arange(-reach, reach + 1), 0), central=True)
        values = np.append(_triangular_means(fine, steps), fine[reach])
        scales = _scales(values, kinds, mean * tuning.MOMENT_ROUND_OFF / control.tol)
        # The last entry becomes the synchrony, in Hz.
        values[-1], scales[-1] = (values[-1] + mean) / at.per_second, scales[-1] / at.per_second
        if is_continuous:  # it may well be nothing beside the spikes of the middle bin
            values[-1] *= known is None
            scales[-1] = max(values[-1], (abs(values[bins]) + mean) * width / 1000)
        else:  # its error is that of the covariance, or of the rates if their product is larger
            scales[-1] = max(scales[-1], values[-1])
        return Measured(values, scales)

    needs = Needs.of_spikes(i, j, timing="lags")
    found = control.converge(Statistic(f"the covariance of neurons {i} and {j}", needs, measure))
    return Covariance(
        values=found.values[:-1],
        **error_of(found, slice(-1)),
        neurons=(i, j),
        lags=finest * np.arange(-bins, bins + 1) * control.finest.population.dt,
        synchrony=max(float(found.values[-1]), 0.0) if known is None else known,
    )


def _triangular_means(fine: np.ndarray, width: int) -> np.ndarray:
    """Average a curve around every `width`-th lag, over all pairs of steps in two such bins."""
    rows = np.append(0.0, fine).reshape(-1, width)
    rising = np.arange(width) / width**2
    return rows[:-1] @ rising + rows[1:] @ (1 / width - rising)


def conditional_rate(control: ErrorControl, i: int, j: int, max_lag: object) -> ConditionalRate:
    """Return the rate of neuron `i` at each lag after a spike of neuron `j`."""
    require_steps(control.population, "A conditional rate", "Ask for a covariance in bins")
    steps, name = lag_steps(control, max_lag), f"the rate of neuron {i} given a spike of neuron {j}"
    require_spikes(control.at(needs := Needs.of_spikes(i, j, timing="lags")), [j], name)

    def measure(at: Approximation) -> Measured[np.ndarray]:
        if not (given := _product_of_rates(at, [j])):
            raise AccuracyError(
                f"On this mesh and basis, neuron {j} has no positive rate. Take a finer mesh, a "
                "higher rank or another basis."
            )
        values = _moment_at(at, Lags(steps, 0), central=False) / given
        share = tuning.MOMENT_ROUND_OFF / control.tol if at.keeps_zeros((i, j)) else 1.0
        return Measured(values, _scales(values, steps == 0, share * _product_of_rates(at, [i])))

    found = control.converge(Statistic(name, needs, measure))
    lags = steps * control.engine.population.dt
    return ConditionalRate(values=found.values, **error_of(found), neurons=(i, j), lags=lags)


def third(
    control: ErrorControl, neurons: tuple[int, ...], max_lag: object, kind: type[Third]
) -> Third:
    """Return the third moment or cumulant, as `kind` says, over the whole plane of lags."""
    require_steps(control.population, "A plane of single lags", "Ask for count_cumulant()")
    steps, name = lag_steps(control, max_lag, axes=2), f"the {kind._quantity} of neurons {neurons}"
    found = _on_steps(control, name, neurons, (steps[:, None], steps, 0), kind is ThirdCumulant)
    lags = steps * control.engine.population.dt
    return kind(values=found.values, **error_of(found), neurons=neurons, lags=lags)


def moment(control: ErrorControl, neurons: tuple[int, ...], steps: Sequence[int]) -> Estimate:
    """Return the raw moment of spikes of `neurons` in the given `steps`."""
    name = f"the moment of neurons {neurons}"
    found = _on_steps(control, name, neurons, [np.array([k]) for k in steps], central=False)
    return estimate(found, found.values[0])


def _on_steps(
    control: ErrorControl,
    name: str,
    neurons: Sequence[int],
    steps: Sequence[np.ndarray | int],
    central: bool,
) -> Budgeted[np.ndarray]:
    ties = sum(np.equal(a, b).astype(np.int8) for k, a in enumerate(steps) for b in steps[:k])
    lags = Lags(*steps)

    def measure(at: Approximation) -> Measured[np.ndarray]:
        values = _moment_at(at, lags, central)
        # A lone raw moment may be all but zero, as within a refractory period.
        is_sharp = central or (values.size > 1 and at.keeps_zeros(neurons))
        share = tuning.MOMENT_ROUND_OFF / control.tol if is_sharp else 1.0
        return Measured(values, _scales(values, ties, share * _product_of_rates(at, neurons)))

    return control.converge(Statistic(name, Needs.of_spikes(*neurons, timing="lags"), measure))


def _moment_at(at: Approximation, lags: Lags, central: bool) -> np.ndarray:
    """Return the moment of the spikes that `at` needs, at `lags`."""
    values = np.full(lags.shape, at.per_second ** len(lags.steps))
    if (groups := spike_groups(at, central)) is None:
        return np.zeros_like(values)
    for conditioning, modes in groups:
        values *= conditioning.at_steps(modes, lags)
    return values


def _product_of_rates(at: Approximation, neurons: Sequence[int]) -> float:
    return float(np.prod([at.probability(neuron) * at.per_second for neuron in neurons]))


def _scales(values: np.ndarray, kinds: np.ndarray | int, floor: float) -> np.ndarray:
    """Judge each kind of entry against the largest of its own kind. Exact zeros stay exact."""
    kinds, scales = np.broadcast_to(kinds, values.shape), np.zeros(values.shape)
    if values.any():
        for kind in np.unique(kinds):
            scales[kinds == kind] = max(np.abs(values[kinds == kind]).max(), floor)
    return scales
