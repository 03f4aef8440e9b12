"""Where an adapting neuron without input comes to rest. No cells could hold that point exactly."""

from typing import NamedTuple

import numpy as np

from ...inputs.wiring import DrivenNeuron


class Rest(NamedTuple):
    """A stable fixed point, mV."""

    voltage: float
    adaptation: float


def resting_point(neuron: DrivenNeuron) -> Rest | None:
    """Return its lowest fixed point, if that is stable and the neuron gets there from its reset."""
    model, own = neuron.model, neuron.model.adaptation
    if neuron.streams or not own:
        return None
    from scipy.optimize import brentq  # slow to import

    def excess(voltages: np.ndarray) -> np.ndarray:
        return model._drift(voltages) - own.coupling * (voltages - model.v_rest)

    depth = 1e3 if model.v_min is None else model.v_th - model.v_min
    probes = model.v_th - depth * np.linspace(1.0, 0.0, 2000) ** 3
    first = int(np.argmax(excess(probes) < 0))
    if not first:
        return None
    voltage = brentq(lambda v: excess(np.array([v]))[0], *probes[first - 1 : first + 1])
    adaptation = own.coupling * (voltage - model.v_rest)
    slope = np.diff(model._drift(voltage + np.array([-1e-4, 1e-4])))[0] / 2e-4
    way = np.linspace(model.v_reset, model.v_th, 200)
    is_stable = slope < model.tau_m / own.tau
    return Rest(voltage, adaptation) if is_stable and model._drift(way).min() < adaptation else None
