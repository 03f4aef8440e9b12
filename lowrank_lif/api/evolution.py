"""`evolve`, and the evolution that it returns."""

import reprlib
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._progress import methods_show_progress, status
from ..convergence.engine import Engine
from ..convergence.stages import StagedEngine
from ..model.checks import index, neuron_numbers, number, one_or_each, whole_steps
from ..model.neurons import require_voltage
from ..model.population import Population, require_same_states, require_steps
from ..model.variables import shown
from ..results.classes import Density, RateCourse
from ..statistics.transients import Transients
from ..statistics.voltages import require_one_or_two
from ..tensor.formats.tensors import Tucker
from .state import State, solve

# Beyond this, repeated squaring would grow round-off to a size that shows.
_MAX_STEPS = 10**10


@status("evolve")
def evolve(
    stages: Iterable[tuple[Population, float]],
    start: Population | State | ArrayLike | None = None,
    tol: float = 1e-3,
) -> "Evolution":
    """Follow a population through stages of different input.

    Nothing heavy happens here: each result follows the neurons that it names.

    Parameters
    ----------
    stages : sequence of (Population, float)
        Each population holds for its duration, ms, in whole steps. All have the same ``dt`` and
        number of neurons, and each neuron keeps its threshold, reset, floor, refractory time and
        `tau_syn`, and has an `Adaptation` in all or none; a `MarkovNeuron` keeps its states.
        Everything else may change: a spike in flight arrives by the synapses of the stage in which
        it is due. A stage need not have a stationary state of its own.
    start : Population, State or array_like, optional
        The state at time 0: the stationary state of a population, by default the first stage's;
        or voltages in mV (one, or one a neuron), with no neuron refractory, no spike in flight and
        further variables at 0. Of a `State` only the population counts, not its tolerance, mesh
        or basis.
    tol : float, default 1e-3
        The largest error of a result, relative to that result's largest magnitude. A result that
        misses it warns with `AccuracyWarning`, or raises `AccuracyError` if it means nothing.

    Returns
    -------
    Evolution
    """
    return Evolution(stages, start, tol)


@methods_show_progress
class Evolution:
    """A population's course in time, as `evolve` returns it.

    Times are in ms from the start of the first stage, voltages in mV and rates in Hz. Every result
    carries ``error``, its estimate of the largest absolute error.
    """

    def __init__(
        self,
        stages: Iterable[tuple[Population, float]],
        start: Population | State | ArrayLike | None,
        tol: float,
    ) -> None:
        populations, steps = _stages(stages)
        first, voltages = populations[0], None
        stages = [(each, count * first.dt) for each, count in zip(populations, steps, strict=True)]
        self._size, self._dt = len(first), first.dt
        if isinstance(start, State):
            if not isinstance(start.population, Population):
                raise TypeError("start is the state of a Composite: give that of a Population.")
            start = start.population
        if start is None or isinstance(start, Population):
            origin = first if start is None else start
            require_same_states("start", origin, "stages", first)
            _require_stationary(origin)
        else:
            origin, voltages = first, _voltages(start, first)
            if steps[0] > 1:  # the step that leaves the points is a stage of its own
                populations, steps = [first, *populations], [1, steps[0] - 1, *steps[1:]]
        engines = {id(p): Engine(p) for p in [origin, *populations]}
        staged = [engines[id(p)] for p in [origin, *populations]]
        _require_lasting_copies(staged, voltages)
        self._staged = StagedEngine(staged, [0, *steps], voltages)
        self._results = Transients(self._staged, number("tol", tol, "", above=0, below=1))
        self._arguments = stages, origin if voltages is None else voltages, self.tol

    def __reduce__(self) -> tuple[object, ...]:
        # Chains and operators are large, and quick to build again.
        return Evolution, self._arguments

    def __repr__(self) -> str:
        return f"<Evolution of {self._size} neurons over {self.duration:g} ms, tol={self.tol:g}>"

    @property
    def duration(self) -> float:
        """The time of all stages together, ms."""
        return sum(self._staged.steps) * self._dt

    @property
    def tol(self) -> float:
        """The relative tolerance of every result."""
        return self._results.control.tol

    @cached_property
    def rates(self) -> RateCourse:
        """The firing rates, with ``values`` (Hz, one row a neuron), ``times`` and ``error``.

        Each is the probability of a spike in the step that ends at its time, over dt.
        """
        found = self._results.rates()
        found.values.flags.writeable = found.times.flags.writeable = False  # it is kept
        return found

    def density(
        self, *neurons: int, time: float, resolution: float | None = None, variable: str = "voltage"
    ) -> Density:
        """Return the voltage density of one neuron (1/mV) or two (1/mV²), as `State.density` does.

        Parameters
        ----------
        *neurons : int
            One neuron or two.
        time : float
            From 0 to `duration`, ms, in whole steps.
        resolution : float, optional
            The spacing of the voltages, and the scale on which the density is smoothed, mV.
        variable : str, default "voltage"
            A further variable in the voltage's place, as for `State.density`.
        """
        step = self._step(time)
        named = self._named(neurons, step)
        require_one_or_two(named, "density")
        self._require_voltages(named)
        if step == 0 and self._staged.voltages is not None:
            raise ValueError(
                "At time=0 each voltage is exactly that of start, so there is no density: "
                f"ask for time={self._dt:g} ms or later."
            )
        own = shown([engine.population for engine in self._staged.engines], named, variable)
        return self._results.density(named, step, resolution, own)

    def joint(self, *neurons: int, time: float) -> Tucker:
        """Return the distribution of `neurons` (by default all) at `time` (ms), one mode a neuron.

        The entries are the probabilities of the states of `voltages`, and sum to 1. On polynomial
        cells some may be negative. As in `State.joint`, the mesh is that on which the rates are
        right, and ``error`` is the Frobenius error of ranks and time stepping on it, held to `tol`
        times the tensor's norm. Soon after a start from voltages, it also allows for what the mesh
        misses of each distribution function. The mixed central moments of two and of three
        voltages are held to `tol` too, on the scale that `State.voltage_moment` takes.
        """
        step = self._step(time)
        return self._results.joint(self._named(neurons, step), step)

    def voltages(self, i: int) -> np.ndarray:
        """Return the voltage (mV) of each of neuron `i`'s states in `joint`, at any time.

        First come the mesh's, ascending. Then come those at the reset, from the step of the spike
        to the end of the refractory period. With further variables, that list repeats for each
        combination of their states.
        """
        self._require_voltages([i := index("i", i, self._size)])
        return self._results.chain(i).voltage.values

    def _require_voltages(self, neurons: Iterable[int]) -> None:
        cells = self._staged.engines[0].population.neurons
        require_voltage(cells, neurons, "ask for its rates, or for joint()")

    def _named(self, neurons: tuple[int, ...], step: int) -> tuple[int, ...]:
        """Check the neurons of a distribution, which must not gather on a diagonal."""
        named = neuron_numbers(neurons, self._size, distinct=True)
        for engine in self._staged.engines[: self._staged.locate(step)[0] + 1]:
            if len({engine.wiring.originals[n] for n in named}) < len(named):
                raise ValueError(
                    f"Two of the neurons {named} are alike and share all their input (c = 1), at "
                    "the start or in a stage, so their voltages merge and have no joint density. "
                    "Name one of them, or give them some private input."
                )
        return named

    def _step(self, time: float) -> int:
        time = number("time", time, "ms", minimum=0)
        step = _steps_in("time", time, self._dt)
        if step > sum(self._staged.steps):
            raise ValueError(
                f"time={time:g} ms lies after the last stage, which ends at {self.duration:g} ms: "
                "ask for an earlier time, or lengthen that stage."
            )
        return step


def _steps_in(name: str, time: float, dt: float) -> int:
    if time / dt > _MAX_STEPS + 0.5:
        raise ValueError(f"{name}={time:g} ms is over {_MAX_STEPS:.0e} steps: take a shorter one.")
    return whole_steps(name, time, dt, slack=2e-7)  # the round-off of single precision


def _stages(stages: object) -> tuple[list[Population], list[int]]:
    form = "give a list of pairs, as in [(population, 50.0)]"
    if not isinstance(stages, Iterable):
        raise TypeError(f"stages={reprlib.repr(stages)} is not a list: {form}.")
    populations, steps = [], []
    for k, stage in enumerate(stages):
        if not (
            isinstance(stage, tuple | list) and len(stage) == 2 and isinstance(stage[0], Population)
        ):
            raise TypeError(
                f"stages[{k}]={reprlib.repr(stage)} is not a population with a duration: {form}."
            )
        require_steps(stage[0], "An evolution")
        populations.append(stage[0])
        require_same_states(f"stages[{k}]", stage[0], "stages", populations[0])
        name = f"stages[{k}]: duration"
        steps.append(_steps_in(name, number(name, stage[1], "ms", above=0), stage[0].dt))
    if not populations:
        raise ValueError(f"stages is empty: {form}.")
    return populations, steps


def _require_lasting_copies(engines: list[Engine], voltages: list[float] | None) -> None:
    """Refuse a sender whose spikes are taken from an exact copy that it may still differ from."""
    distinct = list(dict.fromkeys(engines))
    for pre in {x.pre for engine in distinct for x in engine.population._active_synapses}:
        originals = {engine.wiring.originals[pre] for engine in distinct}
        if len(originals) > 1 or (voltages and voltages[pre] != voltages[min(originals)]):
            raise ValueError(
                f"Neuron {pre} has synapses, and in some stage is alike to neuron {min(originals)} "
                "and shares all its input (c = 1), but not from the start. Give them some private "
                "input, or the same start and input throughout."
            )


def _require_stationary(population: Population) -> None:
    try:
        solve(population)
    except ValueError as error:
        raise ValueError(f"{error} Or give start as voltages, or as another population.") from None


def _voltages(start: ArrayLike, population: Population) -> list[float]:
    require_voltage(population.neurons, range(len(population)), "give a population as start")
    voltages = one_or_each("start", start, "mV", len(population), "neuron").tolist()
    for neuron, (voltage, model) in enumerate(zip(voltages, population.neurons, strict=True)):
        if voltage >= model.v_th:
            raise ValueError(
                f"start={voltage:g} mV is at or above neuron {neuron}'s v_th={model.v_th:g} mV: "
                "start it below its threshold. Voltages are absolute."
            )
        if model.v_min is not None and voltage < model.v_min:
            raise ValueError(
                f"start={voltage:g} mV is below neuron {neuron}'s v_min={model.v_min:g} mV: "
                "start it at or above its floor."
            )
    return voltages
