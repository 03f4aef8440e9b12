"""Where the voltage goes in one step, for given values of the further variables.

Those follow linear equations of their own, so their integrals over any stretch are known. The step
is cut into parts. In each, the voltage takes some of their effect, follows its own drift, and takes
the rest (Strang splitting). The shares go by when the effect arrives, so that the error stays of
second order however short `tau_syn` is.
"""

from collections.abc import Sequence
from math import ceil, sqrt

import numpy as np
from scipy.special import exprel, gammainc

from ... import tuning
from ...model.neurons import VoltageModel
from ...model.variables import Variable
from ..voltage.flow import Flow


class DrivenFlow:
    """The voltage's flow for each row of `values` (rows, variables), from `lowest` to threshold.

    A synaptic variable has its value at the step's start, and the adaptation that at its end.
    Voltages are followed for as long as a later jump of `rescue` mV could still prevent a spike.
    """

    def __init__(
        self,
        model: VoltageModel,
        dt: float,
        variables: Sequence[Variable],
        values: np.ndarray,
        lowest: float,
        rescue: float,
        accuracy: float,
    ) -> None:
        is_conductance = [variable.reversal is not None for variable in variables]
        opened = np.abs(values[:, is_conductance]).sum(axis=1).max()
        quickest = min((x.tau for x in variables if x.reversal is not None), default=dt)
        pace = dt / model.tau_m + 0.3 * opened * min(dt / quickest, 1.0)
        # The splitting's error is the square of one part's pace.
        allowed = tuning.NEGLIGIBLE_SHARE * accuracy
        parts = min(ceil(pace / sqrt(allowed)), tuning.MAX_PARTS)
        # Each kick, before and after each part's drift, takes V to gain · V + shift.
        shifts, totals = np.zeros((2, parts, 2, len(values)))
        for variable, own in zip(variables, values.T, strict=True):
            if variable.kind == "adaptation" and model.adaptation:
                weights = _adaptation(variable.tau, dt, parts) / model.tau_m
                pull = model.adaptation.coupling * (dt / parts / 2 / model.tau_m - weights)
                shifts, totals = shifts - weights * own + pull * model.v_rest, totals + pull
            elif variable.reversal is None:
                shifts = shifts + _delivered(variable, dt, parts) * own
            else:
                conductance = _delivered(variable, dt, parts) * own
                shifts, totals = shifts + conductance * variable.reversal, totals + conductance
        self._gains, self._shifts = np.exp(-totals), shifts * exprel(-totals)

        def fall(voltage: float) -> float:
            drops = np.maximum(voltage - self._gains * voltage - self._shifts, 0.0)
            leak = max(-float(model._drift(np.array([voltage]))[0]), 0.0) * dt / model.tau_m
            return float((drops.sum(axis=(0, 1)) / self._gains.prod(axis=(0, 1))).max()) + leak

        ceiling = model.v_th + 1.5 * (rescue + fall(model.v_th)) + 0.2
        foot = lowest - 1.5 * fall(lowest) - 0.1
        self._drift = Flow(model, dt / parts, foot, ceiling, allowed, ceiling)
        self._v_th = model.v_th

    def __call__(self, rows: np.ndarray, voltages: np.ndarray) -> np.ndarray:
        """Return where `voltages` are one step later. They broadcast against `rows`."""
        for gains, shifts in zip(self._gains[..., rows], self._shifts[..., rows], strict=True):
            voltages = gains[1] * self._drift(gains[0] * voltages + shifts[0]) + shifts[1]
        return voltages

    def mean(self, rows: np.ndarray, voltages: np.ndarray) -> np.ndarray:
        """Return the mean over the step of `voltages`, each capped at the threshold."""
        total = np.zeros(())
        for gains, shifts in zip(self._gains[..., rows], self._shifts[..., rows], strict=True):
            drifted = self._drift(kicked := gains[0] * voltages + shifts[0])
            total = total + np.minimum(kicked, self._v_th) + np.minimum(drifted, self._v_th)
            voltages = gains[1] * drifted + shifts[1]
        return total / (2 * len(self._gains))

    def inverse(self, voltages: np.ndarray) -> np.ndarray:
        """Return where `voltages` (count,) were one step earlier, in shape (rows, count)."""
        backward = self._gains[::-1, ..., None], self._shifts[::-1, ..., None]
        for gains, shifts in zip(*backward, strict=True):
            kicked = self._drift.inverse((voltages - shifts[1]) / gains[1])
            voltages = (kicked - shifts[0]) / gains[0]
        return voltages


def _delivered(variable: Variable, dt: float, parts: int) -> np.ndarray:
    """Return the share of a synaptic variable that each kick delivers, in shape (parts, 2, 1)."""
    order = 2 if variable.kind == "rise" else 1
    times = np.linspace(0.0, min(dt / variable.tau, 1e12), parts + 1)
    arrived = gammainc(order, times)
    means = np.diff(times * arrived - order * gammainc(order + 1, times)) / times[1]
    return np.stack([means - arrived[:-1], arrived[1:] - means], axis=1)[..., None]


def _adaptation(tau: float, dt: float, parts: int) -> np.ndarray:
    """Return the integral (ms) of a decay that ends at 1, for each kick, in shape (parts, 2, 1)."""
    centres = (np.arange(parts)[:, None] + np.array([1, 2]) / 3) * dt / parts
    return (np.exp((dt - centres) / tau) * dt / parts / 2)[..., None]
