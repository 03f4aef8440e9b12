"""Neurons with a quadratic leak, or with one of the user's own."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._units import magnitude
from .adaptation import Adaptation
from .checks import store, voltage
from .neurons import VoltageModel

_VECTORISE = (
    "It must map an array of voltages (plain numbers, mV) to one value each: use NumPy's "
    "functions (np.exp, np.where), or wrap it in np.vectorize(f, otypes=[float])."
)


@dataclass(frozen=True)
class QIF(VoltageModel):
    """A quadratic integrate-and-fire neuron.

    ``tau_m dV/dt = (V - v_rest) * (V - v_t) / (v_t - v_rest) + drive``

    Parameters
    ----------
    v_t : float
        The unstable fixed point without drive, mV. Above `v_rest`. A conductance whose reversal
        lies above it takes the excitatory `tau_syn`.
    v_th : float
        The voltage at which a spike is counted, mV.
    tau_m, v_rest, v_reset, t_ref, drive, v_min, tau_syn, psc, adaptation
        As for `LIF`.
    """

    tau_m: float
    v_rest: float
    v_t: float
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
        if self.v_t <= self.v_rest:
            raise ValueError(
                f"v_t={self.v_t} mV must lie above v_rest={self.v_rest} mV. For a neuron that "
                "fires without input, give a drive above (v_t - v_rest) / 4."
            )

    def _drift(self, v: np.ndarray) -> np.ndarray:
        return (v - self.v_rest) * (v - self.v_t) / (self.v_t - self.v_rest) + self.drive

    @property
    def _spike_onset(self) -> float:
        return min(self.v_t, self.v_th)


@dataclass(frozen=True)
class Neuron(VoltageModel):
    """An integrate-and-fire neuron with any leak, ``tau_m dV/dt = drift(V) + drive``.

    Parameters
    ----------
    drift : callable
        Maps an array of voltages to an array of the same shape, or to a constant; both in mV.
        ``lambda v: 0`` gives the perfect integrator.
    v_rest : float, default 0
        The voltage that ``mu`` is counted from, mV. It is not added to the drift.
    tau_m, v_th, v_reset, t_ref, drive, v_min, tau_syn, psc, adaptation
        As for `LIF`.
    """

    # Not every callable has a hash: NumPy's polynomials have none.
    drift: Callable[[np.ndarray], ArrayLike] = field(hash=False)
    tau_m: float
    v_th: float
    v_reset: float
    t_ref: float = 0.0
    v_rest: float = 0.0
    _: KW_ONLY
    drive: float = 0.0
    v_min: float | None = None
    tau_syn: float | tuple[float, float] = 0.0
    psc: Literal["exp", "alpha"] = "exp"
    adaptation: Adaptation | None = None

    _may_lack_threshold = True

    def __post_init__(self) -> None:
        if not callable(self.drift):
            raise TypeError(f"drift={self.drift!r} must be a function, such as lambda v: -v.")
        super().__post_init__()
        voltages = np.linspace(self.v_reset, self._usual_top, 65)
        together = self._drift(voltages)[::16]
        alone = np.concatenate([self._drift(np.array([v])) for v in voltages[::16]])
        if not np.allclose(together, alone, rtol=1e-5):
            raise TypeError(
                f"drift={self.drift!r} is not vectorised: its value at a voltage changes from "
                f"call to call, or with the other voltages in the array. {_VECTORISE}"
            )

    def _drift(self, v: np.ndarray) -> np.ndarray:
        voltages = np.ravel(v)
        try:
            # Overflow is an escape to infinity, which is a spike; NaN is reported below.
            with np.errstate(all="ignore"):
                returned = self.drift(voltages.astype(float))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"drift={self.drift!r} is not vectorised, or failed ({error}). {_VECTORISE}"
            ) from error
        if np.ma.is_masked(returned):  # as undefined as NaN is
            returned = (1.0 * np.ma.asanyarray(returned)).filled(np.nan)
        values = np.asarray(magnitude("drift(V)", returned, "mV"))
        if values.dtype.kind not in "iuf" or values.shape not in ((), voltages.shape):
            raise TypeError(
                f"drift={self.drift!r} returned {values.dtype} values of shape {values.shape} "
                f"for {voltages.size} voltages. {_VECTORISE}"
            )
        values = np.broadcast_to(values.astype(float), voltages.shape)
        undefined = np.isnan(values) & np.isfinite(voltages)
        if undefined.any():
            raise ValueError(
                f"drift={self.drift!r} returns NaN at V={voltages[undefined][0]:g} mV. Define it "
                "at every voltage that the neuron can reach; v_min sets a floor."
            )
        return values.reshape(np.shape(v)) + self.drive

    @property
    def _spike_onset(self) -> float:
        """The foot of the upstroke, on which the drift is positive and rises all the way to v_th.

        A drift that has no upstroke, such as a leak, gives v_th.
        """
        voltages = np.linspace(self._usual_top, self.v_reset, 1025)
        drift = self._drift(voltages) - self.drive
        is_upstroke = (drift[1:] > 0) & ((drift[1:] < drift[:-1]) | np.isposinf(drift[1:]))
        return float(voltages[np.argmin(np.append(is_upstroke, False))])
