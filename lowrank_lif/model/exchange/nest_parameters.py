"""NEST's neuron models in our terms. NEST itself is not imported."""

import math
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeGuard

from ..adaptation import Adaptation
from ..checks import Stated, number
from ..slips.asking import is_doubtful_drive

if TYPE_CHECKING:
    from nest import NodeCollection

#: What NEST tells of a node, a connection or a model: its parameters by their names.
Status = dict[str, Any]

TICS_PER_MS = 1000

_SHARED = {"C_m": 250.0, "t_ref": 2.0, "E_L": -70.0, "V_th": -55.0, "V_reset": -70.0, "I_e": 0.0}
_FILTERS = {"tau_syn_ex": 2.0, "tau_syn_in": 2.0}
_QUICK_EXCITATION = {"tau_syn_ex": 0.2, "tau_syn_in": 2.0}
_CONDUCTING = {"g_L": 16.6667, **_SHARED, **_QUICK_EXCITATION, "V_reset": -60.0}
_ADEX = {
    **{"g_L": 30.0, "C_m": 281.0, "t_ref": 0.0, "E_L": -70.6, "V_reset": -60.0, "I_e": 0.0},
    **{"V_th": -50.4, "V_peak": 0.0, "Delta_T": 2.0, "tau_w": 144.0, "a": 4.0, "b": 80.5},
}
# Each model's parameters, with the values that NEST ships with.
_DEFAULTS: dict[str, Status] = {
    "iaf_psc_delta": {"tau_m": 10.0, **_SHARED, "V_min": None},
    "iaf_psc_exp": {"tau_m": 10.0, **_SHARED, **_FILTERS},
    "iaf_psc_alpha": {"tau_m": 10.0, **_SHARED, **_FILTERS, "V_min": None},
    "iaf_cond_exp": _CONDUCTING,
    "iaf_cond_alpha": _CONDUCTING,
    "aeif_psc_delta": _ADEX,
    "aeif_psc_exp": _ADEX | _QUICK_EXCITATION,
    "aeif_psc_alpha": _ADEX | _QUICK_EXCITATION,
    "aeif_cond_exp": _ADEX | _QUICK_EXCITATION,
    "aeif_cond_alpha": _ADEX | _QUICK_EXCITATION,
}
_UNSUPPORTED = {
    "refractory_input": "input that arrives during the refractory time is always dropped here",
    "ignore_and_spike": "neurons here spike only by reaching threshold",
    "frozen": "a frozen neuron has no dynamics",
}
# Initial values and the traces for plasticity have no effect on stationary statistics.
_WITHOUT_EFFECT = {"V_m", "tau_minus", "tau_minus_triplet", "Ca", "tau_Ca", "beta_Ca"}
# The same, for the models with this in their name. Reversal potentials belong to the sources here.
_OTHERS = {
    "iaf_psc_exp": {"rho", "delta"},
    "_cond_": {"E_ex", "E_in", "g_ex", "g_in"},
    "_cond_alpha": {"dg_ex", "dg_in"},
    "aeif_": {"w", "gsl_error_tol"},
    "aeif_psc_exp": {"I_syn_ex", "I_syn_in"},
    "aeif_psc_alpha": {"I_syn_ex", "I_syn_in", "dI_syn_ex", "dI_syn_in"},
}


def neuron_fields(given: object, usual_model: str) -> dict[str, Any]:
    """The fields of the neuron that steps as the given node, or a node with given parameters.

    Parameters that name no model are those of `usual_model`. Only an `EIF` has a ``delta_t``.
    """
    status = _status(given)
    copied = _copied_defaults(status)
    model = _checked_model(status, copied.get("type_id"), usual_model)
    # NEST's own numbers are in ms and mV, however odd they look.
    nests_own = status if "element_type" in status else copied.keys() - status.keys()
    status = copied | status
    status |= {name: Stated(status[name]) for name in nests_own if type(status[name]) is float}
    for flag, reason in _UNSUPPORTED.items():
        if status.get(flag):
            raise ValueError(f"{flag}=True cannot be expressed: {reason}. Set it to False.")
    if status.get("delta"):
        raise ValueError("delta makes the threshold stochastic, which cannot be expressed: set 0.")
    values = _DEFAULTS[model] | status
    capacitance = _plain(values, "C_m", "pF", above=0)
    tau_m = (
        values["tau_m"] if "tau_m" in values else capacitance / _plain(values, "g_L", "nS", above=0)
    )
    if "g_L" in nests_own and "C_m" in nests_own:
        tau_m = Stated(tau_m)
    resistance = number("tau_m", tau_m, "ms") / capacitance
    # NEST writes "no floor" as minus infinity, or as the most negative float.
    floor = values.get("V_min")
    drive = resistance * _plain(values, "I_e", "pA")
    fields = {
        "tau_m": tau_m,
        "v_th": values["V_th"],
        "v_reset": values["V_reset"],
        "t_ref": values["t_ref"],
        "v_rest": values["E_L"],
        "drive": Stated(drive) if is_doubtful_drive(drive) else drive,
        "v_min": None if isinstance(floor, float) and floor < -1e300 else floor,
    }
    if "tau_syn_ex" in _DEFAULTS[model]:
        # NEST's times are in ms, however short they are.
        times = [Stated(number(name, values[name], "ms", above=0)) for name in _FILTERS]
        fields["tau_syn"] = times[0] if times[0] == times[1] else tuple(times)
        fields["psc"] = "alpha" if model.endswith("alpha") else "exp"
    if model.startswith("aeif"):
        jump, coupling = (resistance * _plain(values, *x) for x in (("b", "pA"), ("a", "nS")))
        tau = Stated(number("tau_w", values["tau_w"], "ms"))
        fields["adaptation"] = Adaptation(tau, Stated(jump), coupling)
        if number("Delta_T", values["Delta_T"], "mV"):
            fields |= {
                "v_t": values["V_th"],
                "v_th": values["V_peak"],
                "delta_t": values["Delta_T"],
            }
    return fields


def in_whole_tics(time: float, given: object) -> float:
    """`time` (ms) as NEST holds it: in the running kernel's tics, or in those it ships with."""
    is_in_kernel = is_node(given) or _copied_defaults(_status(given))
    tics = sys.modules["nest"].tics_per_ms if is_in_kernel else TICS_PER_MS
    return math.floor(time * tics + 0.5) / tics


def nest_names(keys: Iterable[str]) -> list[str]:
    """Those of `keys` that only NEST uses."""
    names = {"V_m"}.union(*_DEFAULTS.values()) - {"tau_m", "t_ref"}
    return [key for key in keys if key in names]


def is_node(given: object) -> "TypeGuard[NodeCollection]":
    """Whether it is a NodeCollection. Whoever holds one has loaded NEST."""
    return type(given).__name__ == "NodeCollection"


def _plain(values: Status, name: str, unit: str, **bounds: float) -> float:
    return number(f"{name} (a plain number in {unit})", values[name], "", **bounds)


def _status(given: object) -> Status:
    if is_node(given):
        given = [node.get() for node in given]
    if isinstance(given, list | tuple):
        if len(given) != 1:
            raise ValueError(
                f"from_nest takes one node, not {len(given)}: "
                "use [LIF.from_nest(node) for node in nodes]."
            )
        given = given[0]
    if not isinstance(given, Mapping):
        raise TypeError(f"from_nest takes a node or a dict of parameters, not {given!r}.")
    return dict(given)


def _copied_defaults(status: Status) -> Status:
    """The parameters that the running kernel holds for a model that CopyModel may have made."""
    model, nest = str(status.get("model")), sys.modules.get("nest")
    if model in _DEFAULTS or "type_id" in status or nest is None or model not in nest.node_models:
        return {}
    return nest.GetDefaults(model)


def _checked_model(status: Status, original: str | None, usual: str) -> str:
    model = str(original or status.get("type_id", status.get("model", usual)))
    if model not in _DEFAULTS:
        raise ValueError(f"model={model!r} cannot be read: choose from {', '.join(_DEFAULTS)}.")
    # A whole status has bookkeeping that varies with NEST's version; a typed dict may have typos.
    known = {*_DEFAULTS[model], *_UNSUPPORTED, *_WITHOUT_EFFECT, "model"}
    known = known.union(*(names for part, names in _OTHERS.items() if part in model))
    if (unknown := set(status) - known) and "element_type" not in status:
        raise ValueError(
            f"{sorted(map(str, unknown))} are not parameters of {model}: choose from "
            f'{", ".join(_DEFAULTS[model])}, or name another model, as with "model": "iaf_psc_exp".'
        )
    return model
