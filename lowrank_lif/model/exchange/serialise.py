"""Populations as plain dicts and JSON. No code is ever written or run."""

import dataclasses
import io
import json
import math
import os
import re
import reprlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._units import Unit
from ..adaptation import Adaptation
from ..amplitudes import Amplitude, Discrete, Exponential
from ..checks import Stated, number, numbers
from ..markov import MarkovNeuron
from ..neurons import EIF, LIF
from ..nonlinear import QIF, Neuron
from ..population_base import PopulationBase
from ..scipy_laws import ScipyAmplitude, ScipyLaw, from_scipy, parameter_names
from ..sources import MIP, Poisson, WhiteNoise
from ..synapses import Synapse
from .nest_parameters import nest_names

# The first of a kind is what an entry without a "type" means.
_KINDS: dict[str, tuple[type, ...]] = {
    "neurons": (LIF, EIF, QIF, Neuron, MarkovNeuron),
    "sources": (Poisson, MIP, WhiteNoise),
    "synapses": (Synapse,),
}
_PARTS: tuple[type, ...] = (Exponential, Discrete, Adaptation)
_CLASSES = sum(_KINDS.values(), _PARTS)
_FUNCTIONS = ("drift", "step")
# These are left out where they have their defaults, so that 0.1 can read what it could express.
_OPTIONAL = ("tau_syn", "psc", "adaptation", "synapses")
_STATED_UNITS: dict[str, Unit] = {
    **dict.fromkeys(("dt", "tau_m", "t_ref", "tau_syn", "tau", "delay"), "ms"),
    **dict.fromkeys(("v_th", "drive", "weight", "mean", "amplitudes", "sigma", "mu"), "mV"),
    **dict.fromkeys(("v_reset", "v_rest", "v_t", "delta_t", "reversal", "jump"), "mV"),
}


def write(population: PopulationBase, *, placeholders: bool = False) -> dict[str, object]:
    """A population as a dict of plain values.

    A custom function or distribution is refused, or with `placeholders` written as a name and a few
    of its values, by which `read` recognises it.
    """
    return write_all([population], placeholders=placeholders)[0]


def write_all(
    populations: Iterable[PopulationBase], *, placeholders: bool = False
) -> list[dict[str, object]]:
    """Several populations as `write` gives them, with one name for each piece of custom code."""
    return list(map(_Writer(placeholders).population, populations))


def read(data: object, custom: Mapping[str, object] | None = None) -> dict[str, Any]:
    """The keyword arguments of the `Population` that `data` describes.

    `custom` maps the name of each placeholder to its function or distribution.
    """
    data = check_keys(
        data, "The population", required=["neurons"], optional=["sources", "dt", "synapses"]
    )
    fields = {"dt": _read_value("dt", data["dt"], "dt", {})} if "dt" in data else {}
    for kind, classes in _KINDS.items():
        entries = data.get(kind, [])
        if not isinstance(entries, list | tuple):
            raise TypeError(f"{kind} must be a list, not {reprlib.repr(entries)}.")
        fields[kind] = [
            _read_entry(entry, f"{kind}[{k}]", classes, custom or {})
            for k, entry in enumerate(entries)
        ]
    return fields


def write_part(part: object) -> dict[str, object]:
    """A neuron, a source, a synapse, an amplitude or an adaptation as a dict of plain values."""
    return _Writer(placeholders=False).entry(part, "value")


def read_part(data: Mapping[str, object]) -> object:
    """That of which `write_part` made `data`."""
    return _read_entry(data, "value", _CLASSES, {})


def parse_json(source: str | bytes | os.PathLike[str] | IO[str] | IO[bytes]) -> Any:
    """The content of JSON text, or of a file of it, with or without a byte-order mark."""
    if isinstance(source, str) and os.path.isfile(source):
        source = Path(source)
    shown = source if isinstance(source, os.PathLike) else getattr(source, "name", None)
    try:
        text = Path(source).read_bytes() if isinstance(source, os.PathLike) else _read(source)
        text = text.removeprefix("\ufeff") if isinstance(text, str) else text
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        if isinstance(source, str) and "{" not in source:
            raise ValueError(
                f"{source!r:.300} is not valid JSON, and no file has that path. "
                "Give JSON text, a path as a str or a pathlib.Path, or an open file."
            ) from None
        raise ValueError(f"{shown or reprlib.repr(source)} is not valid JSON: {error}.") from None


def _read(source: object) -> str | bytes:
    # The bytes say how they are encoded, where open() without an encoding only guesses.
    if isinstance(source, io.TextIOWrapper) and source.seekable() and source.tell() == 0:
        source = source.buffer
    text = source.read() if hasattr(source, "read") else source
    if not isinstance(text, str | bytes):
        raise TypeError(f"Give JSON text, a path or an open file, not {reprlib.repr(source)}.")
    return text


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"The key {key!r} appears twice in one JSON object: keep one.")
        found[key] = value
    return found


class _Writer:
    def __init__(self, placeholders: bool) -> None:
        self.placeholders = placeholders
        self.named: dict[str, object] = {}

    def population(self, given: PopulationBase) -> dict[str, object]:
        return {"dt": self.value(given, "dt", "dt")} | {
            kind: [self.entry(item, f"{kind}[{k}]") for k, item in enumerate(getattr(given, kind))]
            for kind in _KINDS
            if kind not in _OPTIONAL or getattr(given, kind)
        }

    def entry(self, item: Any, where: str) -> dict[str, object]:
        if type(item) not in _CLASSES:
            raise TypeError(f"{where} is of your own class {type(item).__name__}: use pickle.")
        return {"type": type(item).__name__} | {
            field.name: self.value(item, field.name, f"{where}.{field.name}")
            for field in dataclasses.fields(item)
            if field.name not in _OPTIONAL or getattr(item, field.name) != field.default
        }

    def value(self, owner: object, name: str, where: str) -> object:
        value = getattr(owner, name)
        if isinstance(value, tuple):
            return [_with_unit(item, name) for item in value]
        if isinstance(value, ScipyLaw) and isinstance(value.family, str):
            parameters = {key: x if math.isfinite(x) else str(x) for key, x in value.parameters}
            return {"type": "scipy.stats", "name": value.family, "parameters": parameters}
        if isinstance(value, ScipyAmplitude) or name in _FUNCTIONS:
            return self.placeholder(owner, name, where)
        if isinstance(value, Amplitude | Adaptation):
            return self.entry(value, where)
        return _with_unit(value, name)

    def placeholder(self, owner: object, field: str, where: str) -> dict[str, object]:
        value = getattr(owner, field)
        if not self.placeholders:
            raise TypeError(
                f"{where}={value!r} is custom code, which is never stored. Use a built-in neuron, "
                "a named scipy.stats distribution or a Discrete table, or keep the script that "
                "builds this population."
            )
        stem = getattr(value, "__name__", "")
        if not stem.isidentifier():
            stem = "distribution" if isinstance(value, ScipyAmplitude) else field
        name, copy = stem, 1
        while (taken := self.named.setdefault(name, value)) is not value and taken != value:
            copy += 1
            name = f"{stem}_{copy}"
        return {"type": "custom", "name": name, "fingerprint": _fingerprint(owner)}


def _with_unit(value: object, name: str) -> object:
    if name == "v_th" and value == math.inf:  # JSON has no such number
        return "inf"
    if isinstance(value, Stated):
        return {"value": float(value), "unit": _STATED_UNITS[name]}
    return value


def _fingerprint(owner: object) -> list[float]:
    """A few numbers that tell one custom function or distribution from another."""
    values: ArrayLike
    if isinstance(owner, Neuron):
        span = (owner.v_th if owner.v_th < math.inf else owner._usual_top) - owner.v_reset
        values = owner._drift(owner.v_reset + span * np.linspace(0, 1, 12) ** 0.9)
    elif isinstance(owner, MarkovNeuron):
        values = owner._sketch  # other input than 0 may lie outside what it is written for
    else:
        values = (
            owner._amplitude._table(12)[0]
            if isinstance(owner, Poisson | MIP) and owner._amplitude
            else []
        )
    return np.nan_to_num(values).tolist()


def check_keys(
    data: object, where: str, required: Iterable[str], optional: Iterable[str] = ()
) -> Mapping[str, object]:
    """Return `data`, if it is a mapping with the `required` keys and no unknown ones."""
    if not isinstance(data, Mapping):
        raise TypeError(f"{where} must be a dict (a JSON object), not {reprlib.repr(data)}.")
    known = [*required, *optional]
    if unknown := [key for key in data if key not in known]:
        hint = " For a neuron in NEST's names, use LIF.from_nest." if nest_names(unknown) else ""
        raise ValueError(
            f"{where} has unknown keys {unknown}: choose from {', '.join(known)}.{hint}"
        )
    if missing := [key for key in required if key not in data]:
        raise ValueError(f"{where} lacks {', '.join(missing)}.")
    return data


def _read_entry(
    data: object, where: str, classes: tuple[type, ...], custom: Mapping[str, object]
) -> object:
    names = [cls.__name__ for cls in classes]
    tag = data.get("type", names[0]) if isinstance(data, Mapping) else names[0]
    cls = {_folded(name): cls for name, cls in zip(names, classes, strict=True)}.get(_folded(tag))
    if cls is None:
        raise ValueError(f"{where} has type={tag!r}: choose from {', '.join(names)}.")
    defaults = {field.name: field.default for field in dataclasses.fields(cls)}
    required = [name for name, default in defaults.items() if default is dataclasses.MISSING]
    data = check_keys(
        data, where, required, ["type", *(key for key in defaults if key not in required)]
    )
    fields = {
        name: _read_value(name, value, f"{where}.{name}", custom)
        for name, value in data.items()
        if name != "type"
    }
    try:
        built = cls(**fields)
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{where}: {error}"
        ) from None
    for value in data.values():
        if isinstance(value, Mapping) and value.get("type") == "custom":
            _check_fingerprint(built, value, where)
    return built


def _folded(tag: object) -> str:
    """Return a "type" without what people vary: "WhiteNoise" and "white_noise" are the same."""
    return re.sub(r"[\s_-]", "", str(tag)).casefold()


def _check_fingerprint(built: object, placeholder: Mapping[str, object], where: str) -> None:
    saved = numbers(f"{where}'s fingerprint", placeholder["fingerprint"], "")
    found = np.array(_fingerprint(built))
    if saved.shape != found.shape or not np.allclose(saved, found, rtol=1e-6, atol=1e-9):
        raise ValueError(
            f"What was given as {placeholder['name']!r} has other values than what {where} was "
            "saved with: give the original."
        )


def _read_value(name: str, value: object, where: str, custom: Mapping[str, object]) -> object:
    if name == "v_th" and isinstance(value, str) and value == "inf":
        return math.inf
    if name in ("targets", "spiking") and isinstance(value, list):  # JSON does not tell 1.0 from 1
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in value]
    if name in ("pre", "post") and isinstance(value, float) and value.is_integer():
        return int(value)
    if name in _STATED_UNITS and isinstance(value, list):
        return [_read_value(name, item, where, custom) for item in value]
    if not isinstance(value, Mapping):
        return value
    if name in _STATED_UNITS and (name != "weight" or "value" in value):
        check_keys(value, where, ["value", "unit"])
        if value["unit"] != _STATED_UNITS[name]:
            raise ValueError(f"{where} has unit={value['unit']!r}: use {_STATED_UNITS[name]}.")
        return Stated(number(where, value["value"], _STATED_UNITS[name]))
    if name in (*_FUNCTIONS, "weight") and value.get("type") == "custom":
        check_keys(value, where, ["type", "name", "fingerprint"])
        if str(value["name"]) not in custom:
            raise ValueError(
                f"{where} was custom code, which is never stored. "
                f"Give it again when loading: custom={{{value['name']!r}: ...}}."
            )
        return custom[str(value["name"])]
    if name == "adaptation":
        return _read_entry(value, where, (Adaptation,), custom)
    if name != "weight":
        return value
    if _folded(value.get("type")) == "scipy.stats":
        return _read_scipy(value, where)
    return _read_entry(value, where, (Exponential, Discrete), custom)


def _read_scipy(data: Mapping[str, object], where: str) -> Amplitude | None:
    from scipy import stats

    check_keys(data, where, ["type", "name", "parameters"])
    family = vars(stats).get(str(data["name"]))
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{where} has name={data['name']!r}, no distribution of scipy.stats.")
    given = check_keys(data["parameters"], f"{where}.parameters", *parameter_names(family))
    parameters = {
        key: float(str(x)) if x in ("inf", "-inf") else number(f"{where}.{key}", x, "")
        for key, x in given.items()
    }
    return from_scipy(family(**parameters), "")
