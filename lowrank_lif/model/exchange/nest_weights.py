"""Weights in NEST's units (mV, pA or nS) and in ours, both ways.

`model` names a neuron model of NEST, and `parameters` are a node's, under NEST's names. A weight
here is the jump that the same charge would give at once. In NEST, its sign chooses between the
excitatory and the inhibitory synapse, also of a conductance.
"""

from collections.abc import Mapping
from math import e, expm1, log1p

from ..checks import Stated


def weight_to_nest(
    model: str, parameters: Mapping[str, float], weight: float, excites: bool
) -> float:
    """NEST's weight for one of ours, which goes to the excitatory synapse or to the other."""
    if model.endswith("delta"):
        return weight
    charge = -log1p(-weight) * (1 if excites else -1) if "_cond_" in model else weight
    return charge * parameters["C_m"] / _area(model, parameters, excites)


def weight_from_nest(
    model: str, parameters: Mapping[str, float], weight: float
) -> tuple[float, float | None]:
    """Our weight and reversal for one of NEST's."""
    if model.endswith("delta"):
        return weight, None
    charge = weight * _area(model, parameters, weight > 0) / parameters["C_m"]
    if "_cond_" in model:
        return -expm1(-abs(charge)), Stated(parameters["E_ex" if weight > 0 else "E_in"])
    return charge, None


def _area(model: str, parameters: Mapping[str, float], excites: bool) -> float:
    """The integral (ms) of a synapse's response, whose peak is 1."""
    tau = parameters["tau_syn_ex" if excites else "tau_syn_in"]
    return tau * (e if model.endswith("alpha") else 1.0)
