"""NEST's ``iaf_psc_delta`` in our terms. NEST itself is not imported."""

import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from .checks import Stated, number
from .slips import is_doubtful_drive

TICS_PER_MS = 1000

_MODEL = "iaf_psc_delta"
_DEFAULTS = {
    "tau_m": 10.0,
    "C_m": 250.0,
    "t_ref": 2.0,
    "E_L": -70.0,
    "V_th": -55.0,
    "V_reset": -70.0,
    "V_min": None,
    "I_e": 0.0,
}
_UNSUPPORTED = {
    "refractory_input": "input that arrives during the refractory time is always dropped here",
    "ignore_and_spike": "neurons here spike only by reaching threshold",
    "frozen": "a frozen neuron has no dynamics",
}
# The initial voltage and the traces for plasticity have no effect on stationary statistics.
_WITHOUT_EFFECT = {"V_m", "tau_minus", "tau_minus_triplet", "Ca", "tau_Ca", "beta_Ca"}


def lif_fields(given: Any) -> dict[str, Any]:
    """The fields of the `LIF` that steps as the given node, or a node with given parameters."""
    status = _status(given)
    _check_model(status)
    for flag, reason in _UNSUPPORTED.items():
        if status.get(flag):
            raise ValueError(f"{flag}=True cannot be expressed: {reason}. Set it to False.")
    values: dict[str, Any] = _DEFAULTS | status
    resistance = number("tau_m", values["tau_m"], "ms") / _plain(values, "C_m", "pF", above=0)
    # NEST writes "no floor" as minus infinity, or as the most negative float.
    floor = values["V_min"]
    drive = resistance * _plain(values, "I_e", "pA")
    return {
        "tau_m": values["tau_m"],
        "v_th": values["V_th"],
        "v_reset": values["V_reset"],
        "t_ref": values["t_ref"],
        "v_rest": values["E_L"],
        "drive": Stated(drive) if is_doubtful_drive(drive) else drive,
        "v_min": None if isinstance(floor, float) and floor < -1e300 else floor,
    }


def in_whole_tics(time: float, given: Any) -> float:
    """`time` (ms) as NEST holds it: in the tics of a node's kernel, or in those it ships with."""
    tics = sys.modules["nest"].tics_per_ms if _is_node(given) else TICS_PER_MS
    return math.floor(time * tics + 0.5) / tics


def nest_names(keys: Iterable[Any]) -> list[str]:
    """Those of `keys` that only NEST uses."""
    return [key for key in keys if key in {*_DEFAULTS, "V_m"} - {"tau_m", "t_ref"}]


def _is_node(given: Any) -> bool:
    return type(given).__name__ == "NodeCollection"


def _plain(values: dict[str, Any], name: str, unit: str, **bounds: float) -> float:
    return number(f"{name} (a plain number in {unit})", values[name], "", **bounds)


def _status(given: Any) -> dict[str, Any]:
    if _is_node(given):
        given = [node.get() for node in given]
    if isinstance(given, list | tuple):
        if len(given) != 1:
            raise ValueError(
                f"from_nest takes one node, not {len(given)}: "
                "use [LIF.from_nest(node) for node in nodes]."
            )
        given = given[0]
    if not isinstance(given, Mapping):
        raise TypeError(f"from_nest takes an {_MODEL} node or a dict of parameters, not {given!r}.")
    return dict(given)


def _check_model(status: dict[str, Any]) -> None:
    model = status.get("type_id", status.get("model", _MODEL))
    nest = sys.modules.get("nest")
    if model != _MODEL and nest is not None and model in nest.node_models:
        model = nest.GetDefaults(model)["type_id"]  # sees through CopyModel
    if model != _MODEL:
        raise ValueError(f"model={model!r} cannot be expressed: only {_MODEL} steps as LIF does.")
    # A whole status has bookkeeping that varies with NEST's version; a typed dict may have typos.
    unknown = set(status) - {*_DEFAULTS, *_UNSUPPORTED, *_WITHOUT_EFFECT, "model"}
    if unknown and "element_type" not in status:
        raise ValueError(
            f"{sorted(map(str, unknown))} are not parameters of {_MODEL}: "
            f"choose from {', '.join(_DEFAULTS)}."
        )
