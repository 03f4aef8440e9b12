"""Neuron models: what the voltage does between input events, and when it spikes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from .._units import magnitude
from .adaptation import LONGEST_TAU, Adaptation
from .checks import (
    LIKE_VOLTS,
    Stated,
    confirmed_small,
    is_stated,
    number,
    numbers,
    question_units,
    store,
    voltage,
)
from .exchange.nest_parameters import in_whole_tics, neuron_fields
from .slips.asking import is_doubtful_drive, question_rest, unquestioned

if TYPE_CHECKING:
    from nest import NodeCollection

# Plain numbers in these ranges are ordinary in seconds, and absurd in ms.
_TAU_M_LIKE_SECONDS = 0.1
_SHORT_TIME_LIKE_SECONDS = (1e-4, 1e-2)

#: mV. A threshold from here up is meant never to be reached, and says nothing of its scale.
SWITCHED_OFF = 1000.0
# mV. Without a threshold, a conductance excites if it pulls this far above the rest or the reset.
_USUAL_GAP = 30.0
# A drift of exp(200) mV reaches any threshold at once, and its square still fits a float.
_LARGEST_EXPONENT = 200.0


class _Omitted(float):
    """A default, which can be told from the same number given on purpose."""


class NeuronModel(ABC):
    """The description of any neuron. Subclasses are frozen dataclasses."""

    # Whether two equal neurons that get the same events do the same.
    _is_deterministic: ClassVar[bool] = False

    @abstractmethod
    def _state_space(self, dt: float) -> dict[str, object]:
        """What gives its states their meaning, and so cannot change while it evolves."""

    def _as_stated(self) -> "NeuronModel":
        """Return it as the user gave it, for messages."""
        return self

    @property
    def _fires(self) -> bool:
        """False for a copy that stands for a neuron whose threshold is out of reach."""
        return True


class VoltageModel(NeuronModel):
    """An integrate-and-fire neuron. Subclasses have these fields."""

    _is_deterministic = True
    #: The user's threshold, in a copy whose own was moved to where it gives the same spikes.
    _stated_v_th: float | None = None
    #: The user's neuron, in a copy that never fires and whose `v_th` is only the top of its range.
    _with_threshold: "VoltageModel | None" = None
    # Whether v_th may be infinite. A drift with an upstroke would get there in a finite time.
    _may_lack_threshold: ClassVar[bool] = False

    tau_m: float
    v_th: float
    v_reset: float
    t_ref: float
    v_rest: float
    drive: float
    v_min: float | None
    tau_syn: float | tuple[float, float]
    psc: Literal["exp", "alpha"]
    adaptation: Adaptation | None

    @abstractmethod
    def _drift(self, v: np.ndarray) -> np.ndarray:
        """``tau_m dV/dt`` in mV at the voltages `v`, drive included."""

    @property
    def _spike_onset(self) -> float:
        """The voltage (mV) at which a spike sets in. A conductance that pulls above it excites."""
        return self._usual_top

    @property
    def _usual_top(self) -> float:
        """The threshold (mV), or if that is switched off, where a usual neuron would have it."""
        if self._with_threshold:
            return self._with_threshold._usual_top
        is_off = self.v_th >= SWITCHED_OFF
        return min(self.v_rest, self.v_reset) + _USUAL_GAP if is_off else self.v_th

    @property
    def _fires(self) -> bool:
        return self._with_threshold is None

    def __post_init__(self) -> None:
        self._check_times()
        self._check_voltages()
        self._check_further_variables()

    def _as_stated(self) -> "VoltageModel":
        stated = copy(self._with_threshold or self)
        if self._fires and self._stated_v_th is not None:
            store(stated, v_th=self._stated_v_th, _stated_v_th=None)
        return stated

    def _state_space(self, dt: float) -> dict[str, object]:
        t_ref = float(f"{refractory_steps(self, dt) * dt:.12g}")
        voltages = {"v_th": self.v_th, "v_reset": self.v_reset, "v_min": self.v_min}
        further = {
            "tau_syn": self.tau_syn if isinstance(self.tau_syn, tuple) else (self.tau_syn,) * 2,
            "psc": self.psc,
            "adaptation": bool(self.adaptation),
        }
        return {**voltages, "t_ref": t_ref, **further}

    def _check_further_variables(self) -> None:
        if not isinstance(self.psc, str) or self.psc not in ("exp", "alpha"):
            raise ValueError(f'psc={self.psc!r} does not exist: choose "exp" or "alpha".')
        if not isinstance(self.adaptation, Adaptation | None):
            raise TypeError(
                f"adaptation must be an Adaptation(tau, jump, coupling), not {self.adaptation!r}."
            )
        store(self, tau_syn=_checked_tau_syn(self.tau_syn))
        if self.psc == "alpha" and not np.any(self.tau_syn):
            raise ValueError('psc="alpha" needs a time to its peak: give a tau_syn above 0 ms.')
        if self.psc == "alpha" and self.adaptation and self.adaptation._is_active:
            raise ValueError(
                "A neuron would have 3 variables beside its voltage, and the limit is 2: the "
                'adaptation needs one, and psc="alpha" one each for its rise and its decay. Leave '
                'out the adaptation, or take psc="exp".'
            )

    def _check_times(self) -> None:
        tau_m = number("tau_m", self.tau_m, "ms", above=0)
        t_ref = number("t_ref", self.t_ref, "ms", minimum=0)
        if tau_m <= _TAU_M_LIKE_SECONDS:
            tau_m = question_units("tau_m", self.tau_m, tau_m, "ms")
        if _SHORT_TIME_LIKE_SECONDS[0] <= t_ref < _SHORT_TIME_LIKE_SECONDS[1]:
            t_ref = question_units("t_ref", self.t_ref, t_ref, "ms")
        store(self, tau_m=tau_m, t_ref=t_ref)

    def _check_voltages(self) -> None:
        if self._may_lack_threshold and _is_infinite(magnitude("v_th", self.v_th, "mV")):
            v_th = math.inf
        else:
            v_th = confirmed_small(number("v_th", self.v_th, "mV"), is_stated(self.v_th))
        v_reset, v_rest, drive = (
            voltage(name, getattr(self, name)) for name in ("v_reset", "v_rest", "drive")
        )
        if v_reset >= v_th:
            raise ValueError(
                f"v_reset={v_reset} mV must lie below v_th={v_th} mV: lower v_reset or raise "
                "v_th. Both are absolute voltages, not distances from v_rest."
            )
        if max(abs(v_th), abs(v_reset), abs(v_rest)) < LIKE_VOLTS:
            v_th = question_units("v_th", self.v_th, v_th, "mV")
        v_min = None if self.v_min is None else number("v_min", self.v_min, "mV")
        if v_min is not None and v_min > v_reset:
            raise ValueError(
                f"v_min={v_min} mV must not lie above v_reset={v_reset} mV: "
                "lower it, or give None for no floor."
            )
        if is_doubtful_drive(drive) and is_stated(self.drive):
            drive = Stated(drive)
        store(self, v_th=v_th, v_reset=v_reset, v_rest=v_rest, drive=drive, v_min=v_min)


@dataclass(frozen=True)
class LIF(VoltageModel):
    """A leaky integrate-and-fire neuron, ``tau_m dV/dt = v_rest - V + drive``.

    It steps as NEST's ``iaf_psc_delta`` does, and with `tau_syn` as ``iaf_psc_exp``,
    ``iaf_psc_alpha`` or ``iaf_cond_exp``. Voltages are absolute.

    Parameters
    ----------
    tau_m : float
        Membrane time constant, ms.
    v_th, v_reset : float
        The neuron spikes at ``V >= v_th`` and goes to `v_reset`, mV. ``v_th=math.inf`` gives the
        free membrane, which never fires.
    t_ref : float, default 0
        Refractory time, ms, rounded up to whole steps. The voltage is held during it.
    v_rest : float, default 0
        Resting potential, mV.
    drive : float, default 0
        Constant input, mV: a current times the membrane resistance.
    v_min : float, optional
        A floor for the voltage, mV, as NEST's ``V_min``. At most `v_reset`.
    tau_syn : float or (float, float), default 0
        The synapses' time constant, ms: one, or (excitatory, inhibitory). With 0, events act at
        once. A weight keeps its meaning, the jump that the same charge would give at once.
    psc : {"exp", "alpha"}
        The shape of a filtered current or conductance.
    adaptation : Adaptation, optional

    Notes
    -----
    A neuron has at most two variables beside its voltage. Adaptation takes one, the currents of
    one time constant take one, and so does each reversal potential; alpha synapses take two each.
    """

    tau_m: float
    v_th: float
    v_reset: float
    t_ref: float = 0.0
    v_rest: float = _Omitted(0.0)
    _: KW_ONLY
    drive: float = 0.0
    v_min: float | None = None
    tau_syn: float | tuple[float, float] = 0.0
    psc: Literal["exp", "alpha"] = "exp"
    adaptation: Adaptation | None = None

    _may_lack_threshold = True

    def __post_init__(self) -> None:
        is_omitted, has_unit = isinstance(self.v_rest, _Omitted), is_stated(self.v_th)
        super().__post_init__()
        voltages = self.v_th, self.v_reset, self.v_rest, self.drive
        if question_rest(*voltages, is_omitted=is_omitted, has_unit=has_unit) and has_unit:
            store(self, v_th=Stated(self.v_th))

    @classmethod
    def from_nest(cls, node: "NodeCollection | Mapping[str, object]") -> Self:
        """The neuron that steps as a NEST node does.

        It reads ``iaf_psc_delta``, ``iaf_psc_exp``, ``iaf_psc_alpha``, ``iaf_cond_exp`` and
        ``iaf_cond_alpha``. For their ``aeif_`` twins it gives what `EIF.from_nest` does.
        `Population.from_nest` reads the input as well.

        ``I_e`` becomes ``drive = I_e * tau_m / C_m``, and ``V_min`` becomes `v_min`. ``t_ref`` is
        rounded to NEST's tics of 0.001 ms, as NEST does before it rounds up to steps. ``E_ex`` and
        ``E_in`` belong to the sources here, as their ``reversal``.

        Parameters
        ----------
        node : nest.NodeCollection or dict
            One node, or its parameters under NEST's names and in NEST's units. Those that are
            left out take the values that NEST ships with. A dict is an ``iaf_psc_delta``, unless
            it has a ``"model"``. One that ``CopyModel`` made brings its own values.

        Raises
        ------
        ValueError
            For another model, or a setting without a counterpart, such as ``refractory_input``.
        """
        return _from_nest(cls, node, "iaf_psc_delta")

    def _drift(self, v: np.ndarray) -> np.ndarray:
        return self.v_rest + self.drive - v


@dataclass(frozen=True)
class EIF(VoltageModel):
    """An exponential integrate-and-fire neuron.

    ``tau_m dV/dt = v_rest - V + delta_t * exp((V - v_t) / delta_t) + drive``

    Parameters
    ----------
    v_t : float
        The voltage at which the exponential takes over, mV. A conductance whose reversal lies
        above it takes the excitatory `tau_syn`.
    delta_t : float
        The slope factor, mV. Positive.
    v_th : float
        The voltage at which a spike is counted, mV, usually several `delta_t` above `v_t`.
    tau_m, v_rest, v_reset, t_ref, drive, v_min, tau_syn, psc, adaptation
        As for `LIF`.
    """

    tau_m: float
    v_rest: float
    v_t: float
    delta_t: float
    v_th: float
    v_reset: float
    t_ref: float = 0.0
    _: KW_ONLY
    drive: float = 0.0
    v_min: float | None = None
    tau_syn: float | tuple[float, float] = 0.0
    psc: Literal["exp", "alpha"] = "exp"
    adaptation: Adaptation | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        store(self, v_t=voltage("v_t", self.v_t))
        store(self, delta_t=voltage("delta_t", self.delta_t, above=0, minimum=None))

    @classmethod
    def from_nest(cls, node: "NodeCollection | Mapping[str, object]") -> Self:
        """The AdEx neuron of a NEST ``aeif_`` model: one node, or a dict of its parameters.

        A dict is an ``aeif_psc_delta``, unless it has a ``"model"``.
        ``V_th`` becomes `v_t`, and ``V_peak`` becomes `v_th`. With ``Delta_T=0`` it is a `LIF`.
        NEST resets within a step, and this neuron at its end. Otherwise, see `LIF.from_nest`.
        """
        return _from_nest(cls, node, "aeif_psc_delta")

    def _drift(self, v: np.ndarray) -> np.ndarray:
        excess = np.minimum(v - self.v_t, _LARGEST_EXPONENT * self.delta_t)
        return self.v_rest + self.drive - v + self.delta_t * np.exp(excess / self.delta_t)

    @property
    def _spike_onset(self) -> float:
        return min(self.v_t, self.v_th)


def _from_nest(asked: type["LIF | EIF"], node: object, usual_model: str) -> Any:
    """Return the neuron of a NEST node, as a `LIF` or an `EIF` whichever class was `asked`."""
    fields = neuron_fields(node, usual_model)
    kind = EIF if "delta_t" in fields else LIF
    cell = (asked if issubclass(asked, kind) else kind)(**fields)
    t_ref = type(cell.t_ref)(in_whole_tics(cell.t_ref, node))
    with unquestioned():
        return replace(cell, t_ref=t_ref)


def _checked_tau_syn(given: object) -> float | tuple[float, ...]:
    if type(given) is float and not given:  # the usual case, without arrays
        return 0.0
    times = numbers("tau_syn", given, "ms", minimum=0, maximum=LONGEST_TAU)
    if times.shape not in ((), (2,)):
        raise ValueError(f"tau_syn={given!r} must be one time, or two: (excitatory, inhibitory).")
    low, high = _SHORT_TIME_LIKE_SECONDS
    each = given if isinstance(given, list | tuple) else [given] * times.size
    checked = tuple(
        question_units("tau_syn", own, time, "ms") if low <= time < high else time
        for own, time in zip(each, times.ravel().tolist(), strict=True)
    )
    return checked if times.ndim else checked[0]


def _is_infinite(value: object) -> bool:
    is_number = isinstance(value, float | np.floating | np.ndarray) and not np.ndim(value)
    return bool(is_number and value == math.inf)


def require_voltage(neurons: Sequence[NeuronModel], chosen: Iterable[int], use: str) -> None:
    """Refuse a `use` that needs a voltage in each of the `chosen` neurons, if one has none."""
    for k in chosen:
        if not isinstance(neurons[k], VoltageModel):
            raise ValueError(
                f"Neuron {k} is a {type(neurons[k]).__name__}, which has no voltage: {use}."
            )


class Unrounded(float):
    """The `t_ref` of a neuron whose steps stand for continuous time. It holds on average."""


def late_release(neuron: VoltageModel, dt: float) -> float:
    """The probability that it is held for one step more than `refractory_steps`."""
    rest = neuron.t_ref / dt - (whole := refractory_steps(neuron, dt))
    return rest if isinstance(neuron.t_ref, Unrounded) and whole and rest > 1e-6 else 0.0


def refractory_steps(neuron: VoltageModel, dt: float) -> int:
    """``ceil(t_ref / dt)``, but a ratio within round-off of a whole number is that number."""
    if isinstance(neuron.t_ref, Unrounded):
        return math.floor(neuron.t_ref / dt + 1e-6)
    # The margin also covers times that went through single precision.
    return math.ceil(neuron.t_ref / dt * (1 - 2e-7))


def firing_margin(distance: float | np.ndarray) -> np.ndarray:
    """How far under threshold a simulated voltage fires, which came a `distance` (mV) to get there.

    150 jumps of 0.1 mV reach a threshold of 15 mV, whichever way their sum was rounded.
    """
    return 1e-12 * np.minimum(np.abs(distance), SWITCHED_OFF)
