"""How a likely slip is reported, and which values of one description are doubtful.

Each warning says which value it doubts, what was probably meant, and how to confirm it. The bounds
lie well outside what models use, so that ordinary input is never questioned.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..._errors import warn
from ..checks import Stated

# Voltages below this (mV) are absolute ones, as measured in a cell, and not counted from rest.
ABSOLUTE = -30.0
RESTING_POTENTIALS = (-80.0, -45.0)  # mV
# Weights and drives of less than this (mV) are never doubted, whatever the neuron's scale.
LARGE_WEIGHT, LARGE_DRIVE = 10.0, 100.0
# An adaptation's jump (mV) and coupling of these sizes are likelier AdEx's b in pA and a in nS.
_LARGE_JUMP, LARGE_COUPLING = 30.0, 4.0
# A weight or a delta_t of less than this (mV) may be in volts.
SMALL_IN_VOLTS = 0.01

_asking = ContextVar("asking", default=True)


@contextmanager
def unquestioned() -> Iterator[None]:
    """Build descriptions without doubting them: they were questioned when they were first made."""
    token = _asking.set(False)
    try:
        yield
    finally:
        _asking.reset(token)


def ask(doubt: str, confirmation: str) -> None:
    """Warn of a likely slip."""
    if _asking.get():
        warn(f"{doubt} If it is right as it is, {confirmation}.", UserWarning)


def with_unit(name: str) -> str:
    """Say how to confirm a number."""
    return f"confirm it by giving {name} with its unit, as a pint, quantities or Brian 2 quantity"


def is_doubtful_drive(drive: float) -> bool:
    """Whether a population might doubt this drive, so that a unit given with it matters."""
    return not ABSOLUTE < drive < LARGE_DRIVE


def is_doubtful_adaptation(jump: float, coupling: float) -> bool:
    """Whether a population might doubt this adaptation, so that a unit on its jump matters."""
    return abs(jump) > _LARGE_JUMP or abs(coupling) >= LARGE_COUPLING


def confirmed_weight(weight: float, has_unit: bool) -> float:
    """Mark a weight that a population might doubt, if it came with its unit."""
    is_usual = not weight or SMALL_IN_VOLTS <= abs(weight) < LARGE_WEIGHT
    return Stated(weight) if has_unit and not is_usual else weight


def question_rest(
    v_th: float, v_reset: float, v_rest: float, drive: float, *, is_omitted: bool, has_unit: bool
) -> bool:
    """Doubt a leaky neuron whose voltages mix two conventions; return whether they do."""
    if is_omitted and v_th <= min(drive, 0.0) - 20.0:
        ask(
            f"v_rest was left at 0 mV, far above v_th={v_th:g} mV, so the neuron fires without "
            f"any input. Did you mean an absolute resting potential, such as v_rest={v_reset:g}?",
            "confirm it by giving v_rest=0",
        )
        return False
    if (resting := v_rest + drive) <= RESTING_POTENTIALS[1] and v_reset >= 0:
        name, rest = ("v_rest", v_rest) if v_rest <= ABSOLUTE else ("v_rest + drive", resting)
        doubt = (
            f"v_th={v_th:g} and v_reset={v_reset:g} mV look like distances from {name}={rest:g} "
            f"mV, but all three are absolute. Did you mean v_th={rest + v_th:g} and "
            f"v_reset={rest + v_reset:g}?"
        )
    elif max(v_rest, v_reset) < -v_th <= ABSOLUTE:
        doubt = f"v_th={v_th:g} mV is far above v_rest={v_rest:g} mV. Did you mean v_th={-v_th:g}?"
    elif v_th <= ABSOLUTE and -v_rest <= RESTING_POTENTIALS[1]:
        doubt = (
            f"v_rest={v_rest:g} mV is far above v_th={v_th:g} mV. Did you mean v_rest={-v_rest:g}?"
        )
    else:
        return False
    if not has_unit:
        ask(doubt, with_unit("v_th"))
    return True
