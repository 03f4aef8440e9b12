"""The transition operator of an integrate-and-fire neuron with further variables, on given cells.

There is one axis for each further variable, and the last is that of a `VoltageChain`: the cells,
and then the delay line. Along its own axis, each variable moves by a Galerkin projection, with the
others held at their Gauss points (collocation).
"""

from collections.abc import Sequence
from functools import cached_property, partial, reduce
from math import ceil, exp, log, pi, prod
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_array

from ... import tuning
from ..._errors import AccuracyError
from ..._resources import TooLargeError
from ...inputs.jumps import Routes, StepInput
from ...inputs.laws import Law
from ...inputs.streams import ONCE, Stream, sign_of
from ...inputs.wiring import DrivenNeuron
from ...model.neurons import late_release, refractory_steps
from ...model.variables import Variable, receiver
from ...tensor.linalg import mode_products, outer
from ..kronecker_chain import RESIDUAL_SHARE, KroneckerChain, Port
from ..level import PILOT_ACCURACY, Level
from ..protocol import Observable, Voltage
from ..transition_table import Entries, flattened, sparse_matrix
from ..voltage.cells import Cells, for_voltage, with_edges
from ..voltage.chain import VoltageChain
from ..voltage.motion import longest_rescue
from ..voltage.observables import CellVoltage
from ..voltage.refractory import delay_line
from . import events
from .basins import Basins, resting_point
from .flow import DrivenFlow
from .mean_field import MeanField, Rest
from .observables import AlongLastAxis, further_observable
from .range_ends import AxisStep, end_effects


class Axes(NamedTuple):
    """The cells of each of the further `variables`, and those of the voltage.

    `centres` has a typical value of each further variable, and `noise` (mV) is the spread that the
    input gives the voltage.
    """

    variables: tuple[Variable, ...]
    further: tuple[Cells, ...]
    voltage: Cells
    centres: tuple[float, ...]
    noise: float


def membrane_time(
    neuron: DrivenNeuron, variables: Sequence[Variable], values: Sequence[float]
) -> float:
    """Return the voltage's time constant (ms), with the conductances among `values`."""
    pairs = zip(variables, values, strict=True)
    opened = sum(x / v.tau for v, x in pairs if v.kind == "synapse" and v.reversal is not None)
    return 1 / (1 / neuron.model.tau_m + opened)


def is_noiseless(neuron: DrivenNeuron) -> bool:
    """Tell whether it has synapses, and no other events. Each arrival then starts a single path."""
    return bool(neuron.streams) and neuron.streams == neuron.synaptic


class MultivariateChain(KroneckerChain):
    """A `neuron` on `axes`. Its solver starts from the distribution of a `coarser` chain.

    If its `basins` hold rival states, its stationary state must weigh them as trials did.
    """

    def __init__(
        self,
        neuron: DrivenNeuron,
        level: Level,
        axes: Axes,
        coarser: "MultivariateChain | None" = None,
        basins: Basins | None = None,
    ) -> None:
        self.neuron, self.level, self.axes, self._coarser = neuron, level, axes, coarser
        self.basins = basins or Basins()
        variables = axes.variables
        if variables[0].kind == "adaptation":  # a stage may have another time constant
            variables = (Variable("adaptation", neuron.model.adaptation.tau), *variables[1:])
        model, dt, self.variables = neuron.model, neuron.dt, variables
        self.cells = for_voltage(axes.voltage, model)
        self.dead_steps = refractory_steps(model, dt)
        self.delay = delay_line(self.dead_steps, level.delay_states, late_release(model, dt))
        sizes = [*(x.size for x in axes.further), self.cells.size + len(self.delay.volumes)]
        if prod(sizes) > tuning.MAX_KRONECKER_STATES:
            raise TooLargeError(
                f"A neuron would need {' × '.join(map(str, sizes))} states, and the limit is "
                f"{tuning.MAX_KRONECKER_STATES} in all. Take a looser tol."
            )
        self.sizes = tuple(sizes)
        grids = np.meshgrid(*(cells.voltages for cells in axes.further), indexing="ij")
        self._nodes = np.stack(grids, axis=-1).reshape(-1, len(grids))
        direct = neuron._replace(streams=self.arriving(neuron.streams, 0))
        rescue = longest_rescue(StepInput.of(direct.streams, model.v_th, level.atoms).law)
        rows, foot = np.vstack([self._nodes, axes.centres]), float(self.cells.edges[0])
        self._flow = DrivenFlow(model, dt, variables, rows, foot, rescue, level.accuracy)

        between = self._between(model.v_th + rescue) if direct.streams else self.cells
        jumps = events.Jumps(direct, level, between, self.cells, 1.0, len(self.delay.volumes))
        ports = [
            *map(self._port, range(len(grids))),
            Port(0, jumps, jumps.rows) if direct.streams else None,
        ]
        drifts = [self._voltage_drift(between)]
        if axes.variables[0].kind == "adaptation":
            drifts.insert(0, _shifted(axes.further[0], *self._linear_drift(0)))
        if axes.variables[-1].kind == "rise":
            # The second variable feeds the first, whatever the voltage is.
            fed = _shifted(axes.further[0], *self._linear_drift(0))
            voltages = scipy.sparse.eye_array(between.size + len(self.delay.volumes))
            drifts.append(scipy.sparse.kron(fed, voltages, format="csr"))
        spiking = np.arange(len(self._nodes)) * sizes[-1] + self.cells.size
        super().__init__(neuron, level, sizes, spiking, drifts, ports)

    def driven(self, extra: float) -> "MultivariateChain":
        return MultivariateChain(self.neuron.driven(extra), self.level, self.axes)

    def routes(self, streams: tuple[Stream, ...], position: int) -> Routes:
        return events.routes(self.neuron.model, self.axes.variables, streams, position)

    def takes(self, stream: Stream) -> bool:
        variable = receiver(self.neuron.model, sign_of(stream, 0), stream.reversal)
        return variable in self.axes.variables if variable else bool(self.ports[-1])

    def arriving(self, streams: tuple[Stream, ...], port: int) -> tuple[Stream, ...]:
        return events.arriving(self.neuron.model, self.axes.variables, streams, port)

    @cached_property
    def rate_noise(self) -> float:
        return max(self._locking_error(), self._path_error())

    def _locking_error(self) -> float:
        """Return the rate's relative error from intervals that lock to whole steps.

        They do so if they jitter by less than a step, and cells blur that. The error of an interval
        is up to half a step, times the first harmonic of the jitter's law. Intervals without any
        event do not jitter at all. Spikes that excite the neuron amplify the error.
        """
        model, rate = self.neuron.model, max(self.rate, tuning.SILENT)
        free = max(1 / rate - self.dead_steps, 1.0)  # steps from the reset to threshold
        speed = (model.v_th - model.v_reset) / free
        jitter = self.axes.noise * min(1.0, 2 * free / self.time_constant) ** 0.5 / speed
        counts = [np.inf if x.events == ONCE else x.events for x in self.neuron.streams]
        harmonic = max(exp(-2 * (pi * jitter) ** 2), exp(-free * sum(counts)))
        excitation = -model.adaptation.jump * model.adaptation.tau if model.adaptation else 0.0
        gain = np.clip(excitation * rate**2 * free / (model.tau_m * speed), 0.0, 0.9)
        return float(0.5 * rate * harmonic / (1 - gain))

    def _path_error(self) -> float:
        """Return the rate's relative error, if its only events are those of its synapses.

        One arrival at rest then leads along a single path, with a whole number of spikes. The
        cells blur that path, and their error shows in how far their mean count is from whole.
        """
        streams, quiet = self.neuron.streams, self.neuron._replace(streams=())
        if not is_noiseless(self.neuron) or not (rests := MeanField(quiet).rests):
            return 0.0
        start, powers, wrong = self._at_rest(rests[0]), self.under(()).powers(), 0.0
        steps = ceil(-log(self.level.accuracy) * self.time_constant)
        for stream in streams:
            after = self.under((stream._replace(events=ONCE),)).mean @ start
            spikes = float(powers.sequence(self.spike, after[None], steps).sum())
            wrong += stream.events * abs(spikes - max(round(spikes), 0))
        return wrong / max(abs(self.rate), tuning.SILENT)

    @cached_property
    def range_error(self) -> float:
        """The largest relative error that the ends cause in the rate, or in a variable's moment."""
        if resting_point(self.neuron):
            return 0.0
        masses, functionals = self.stationary, []
        if self.rate > tuning.SILENT:
            functionals.append(self.spike)
        if power := self.level.detail.power:
            further = np.repeat(self._nodes.T, self.sizes[-1], axis=1)
            functionals += [
                np.abs(x - masses @ x) ** power for x in (self.voltage.values, *further)
            ]
        steps, found = self._axis_steps(), 0.0
        for functional in functionals:
            adjoint = self._rough_adjoint(functional).reshape(self.sizes)
            effects = end_effects(steps, masses.reshape(self.sizes), adjoint)
            found = max(found, float(np.abs(effects).sum() / abs(masses @ functional)))
        return found

    def _axis_steps(self) -> list[AxisStep]:
        """Return how a step moves each variable."""
        model, found = self.neuron.model, []

        def law(port: int) -> Law:
            streams = self.arriving(self.neuron.streams, port)
            return StepInput.of(streams, model.v_th, self.level.atoms).law

        def drifted(axis: int, values: np.ndarray) -> np.ndarray:
            decays, shifts = self._linear_drift(axis)
            own = values.reshape(-1, *[1] * (len(self.sizes) - axis - 1))
            return decays * own + shifts

        for axis, cells in enumerate(self.axes.further):
            found.append(AxisStep(cells, partial(drifted, axis), law(axis + 1), model.v_th))
        rows = np.arange(len(self._nodes)).reshape(*self.sizes[:-1], 1)
        sides = (-1,) * bool(self.cells.edges[0] != model.v_min) + (1,) * (not model._fires)
        return [*found, AxisStep(self.cells, partial(self._flow, rows), law(0), model.v_th, sides)]

    @property
    def signature(self) -> np.ndarray:
        return np.concatenate([cells.edges for cells in (*self.axes.further, self.cells)])

    @property
    def voltage(self) -> Voltage:
        own = CellVoltage(self.cells, self.sizes[-1], self.neuron.model)
        return AlongLastAxis(own, len(self._nodes))

    def observable(self, variable: str) -> Observable:
        if variable == "voltage":
            return self.voltage
        return further_observable(self, self.axes.variables, self.axes.further, variable)

    @cached_property
    def uniform(self) -> np.ndarray:
        held = self.delay.volumes / self.time_constant
        voltage = np.append(self.cells.volumes / self.cells.volumes.sum(), held)
        found = outer([*(cells.volumes for cells in self.axes.further), voltage]).ravel()
        return found / found.sum()

    @cached_property
    def stationary(self) -> np.ndarray:
        if rest := resting_point(self.neuron):
            return self._at_rest(rest)
        if not self.basins.rivals:
            return super().stationary
        # Mass in the wrong state leaves a residual that is smaller by the spikes of one stay there.
        spikes = max(x.rate for x in self.basins.rivals) * self.basins.stay / 1000
        share = min(RESIDUAL_SHARE, tuning.NEGLIGIBLE_SHARE / max(spikes, 1.0))
        try:
            found = self._solved(share)
        except AccuracyError as error:
            raise self.basins.refusal(self.neuron) from error
        rate = float(found @ self.spike)
        rates = np.array([rate, self._coarser.rate if self._coarser else rate])
        rates *= 1000 / self.neuron.dt
        if self.level.accuracy < PILOT_ACCURACY and self.basins.rules_out(*rates):
            raise self.basins.refusal(self.neuron)
        return found

    @property
    def guess(self) -> np.ndarray:
        if coarser := self._coarser:
            masses = coarser.stationary.reshape(coarser.sizes)
            return mode_products(masses, self._projections(coarser)).ravel()
        return self.at_point(self.neuron.model.v_reset, self.axes.centres)

    def at_point(self, voltage: float, values: Sequence[float]) -> np.ndarray:
        """Return the distribution that has this voltage, and these further `values`."""
        own = np.pad(self.cells.point(voltage), (0, len(self.delay.volumes)))
        points = [cells.point(x) for cells, x in zip(self.axes.further, values, strict=True)]
        return outer([*points, own]).ravel()

    def _at_rest(self, rest: Rest) -> np.ndarray:
        values = [rest.adaptation if x.kind == "adaptation" else 0.0 for x in self.variables]
        return self.at_point(rest.voltage, values)

    def transfer(self, source: "MultivariateChain | VoltageChain") -> csr_array:
        if isinstance(source, MultivariateChain) and source.axes is self.axes:
            return scipy.sparse.eye_array(self.size, format="csr")
        sparse = (csr_array(np.where(np.abs(x) > 1e-15, x, 0.0)) for x in self._projections(source))
        return reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), sparse)

    def _projections(self, source: "MultivariateChain | VoltageChain") -> list[np.ndarray]:
        """Return the transfer along each axis. Further variables that `source` lacks are 0."""
        known = {}
        if isinstance(source, MultivariateChain):
            owner = self.axes if source.axes.further is self.axes.further else source.axes
            known = dict(zip((x.role for x in owner.variables), owner.further, strict=True))
        parts = [
            cells.projection(known[x.role]) if x.role in known else cells.point(0.0)[:, None]
            for x, cells in zip(self.axes.variables, self.axes.further, strict=True)
        ]
        own = self.cells.projection(source.cells), self.delay.projection(source.delay)
        return [*parts, scipy.linalg.block_diag(*own)]

    @cached_property
    def time_constant(self) -> float:
        """About the steps in which its fast variables forget their past."""
        neuron, variables = self.neuron, self.axes.variables
        filters = sum(variable.tau for variable in variables if variable.kind != "adaptation")
        membrane = membrane_time(neuron, variables, self.axes.centres)
        return (membrane + filters + neuron.model.t_ref) / neuron.dt + 1

    def _port(self, axis: int) -> Port | None:
        """Return the port of a synaptic variable, with its decay. Others move in the drifts."""
        variables, cells = self.axes.variables, self.axes.further[axis]
        is_fed = variables[axis].kind == "synapse" and self.neuron.model.psc == "alpha"
        if is_fed or variables[axis].kind == "adaptation":
            return None
        own = self.neuron._replace(streams=self.arriving(self.neuron.streams, axis + 1))
        decay = exp(-self.neuron.dt / variables[axis].tau)
        return Port(axis + 1, events.Jumps(own, self.level, cells, cells, decay, 0), cells.size)

    def _between(self, top: float) -> Cells:
        """Return cells for the voltage after its drift and before its jumps, up to `top`.

        They are the mesh's own, carried along at typical values of the further variables. Other
        values spread the mesh's end and the reset over some range, which gets cells of its own.
        Where an upswing stretches them to twice the mesh's width, the mesh's edges divide them.
        """
        model, rows = self.neuron.model, np.arange(len(self._nodes))
        ends = self._flow(rows, self.cells.edges[[0, -1], None])
        released = self._flow(rows, model.v_reset)
        top = min(top + 0.1, float(ends.max()) + 1e-6)
        fixed = np.array([min(ends.min(), top - 1.0) - 1e-6, top])
        spread = [np.linspace(x.min() - 1e-4, x.max() + 1e-4, 3) for x in (ends[1], released)]
        edges = with_edges(fixed, self._flow(np.array([-1]), self.cells.edges), 1e-7)
        edges = with_edges(edges, np.concatenate(spread), 1e-5)
        own = self.cells.edges
        around = np.diff(edges, prepend=edges[0], append=edges[-1])[np.searchsorted(edges, own)]
        edges = with_edges(edges, own[around > 2 * np.gradient(own)], 1e-5)
        return Cells(edges, np.full(len(edges) - 1, self.cells.sizes.max()))

    def _voltage_drift(self, target: Cells) -> csr_array:
        """Return the voltage's drift onto `target`, with the refractory countdown and its end."""
        count, flow, held = len(self._nodes), self._flow, len(self.delay.volumes)
        moved = target.transport(self.cells, flow.inverse(target.edges)[:-1], flow)
        released = target.point_masses(flow(np.arange(count), self.neuron.model.v_reset))
        later, now = np.nonzero(self.delay.matrix)
        line = later + target.size, now + self.cells.size, self.delay.matrix[later, now]
        maps, rows, columns, values = flattened(
            moved,
            released._replace(columns=np.array(self.sizes[-1] - 1)),
            Entries(np.arange(count)[:, None], *line),
        )
        places = maps * (target.size + held) + rows, maps * self.sizes[-1] + columns
        return sparse_matrix(
            *places, values, (count * (target.size + held), count * self.sizes[-1])
        )

    def _linear_drift(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor and the shift by which a step moves a further variable, without events.

        Both broadcast against the states, and do not depend on that variable.
        """
        variable = self.variables[axis]
        if variable.kind == "adaptation":
            return self._adaptation_drift()
        ratio = self.neuron.dt / variable.tau
        shifts = np.zeros([1] * len(self.sizes))
        if variable.kind == "synapse" and self.neuron.model.psc == "alpha":
            shifts = ratio * exp(-ratio) * self.axes.further[1].voltages[None, :, None]
        return np.full_like(shifts, exp(-ratio)), shifts

    def _adaptation_drift(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `_linear_drift` of the adaptation, which takes in the last step's spike."""
        model, fired, cells = self.neuron.model, self.cells.size, self.axes.further[0]
        adaptation, others = model.adaptation, len(self._nodes) // cells.size
        decay = exp(-self.neuron.dt / adaptation.tau)
        # The voltage's mean over the step is linear in w, around the state nearest to its centre.
        near = np.abs(cells.voltages - self.axes.centres[0]).argmin()
        rows = near * others + np.arange(others)[:, None]
        is_free = np.isin(np.arange(self.sizes[-1]), [*range(fired), self.sizes[-1] - 1])
        means = np.full((others, self.sizes[-1]), model.v_reset)
        means[:, is_free] = self._flow.mean(rows, np.append(self.cells.voltages, model.v_reset))
        slopes = -0.5 * self.neuron.dt / model.tau_m * is_free
        pull = (1 - decay) * adaptation.coupling
        shifts = pull * (means - slopes * cells.voltages[near] - model.v_rest)
        shifts[:, fired] += decay * adaptation.jump
        shifts = shifts.reshape(1, *self.sizes[1:])
        return np.broadcast_to(decay + pull * slopes, shifts.shape), shifts


def _shifted(cells: Cells, decays: np.ndarray, shifts: np.ndarray) -> csr_array:
    """Return the transition ``x → decays[k] · x + shifts[k]`` on the states (x, k)."""
    decays, shifts, count = np.maximum(decays.ravel(), 1e-12), shifts.ravel(), shifts.size
    preimages = (cells.edges - shifts[:, None]) / decays[:, None]
    maps, rows, columns, values = flattened(
        cells.transport(cells, preimages, lambda k, x: decays[k] * x + shifts[k])
    )
    size = count * cells.size
    return sparse_matrix(rows * count + maps, columns * count + maps, values, (size, size))
