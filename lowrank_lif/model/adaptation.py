"""The adaptation current of a neuron."""

from dataclasses import dataclass

from .checks import Stated, is_stated, number, question_units, store, voltage
from .slips.asking import is_doubtful_adaptation

# A plain time constant up to this size is ordinary in seconds, and absurd in ms.
_ADAPTATION_LIKE_SECONDS = 1.0
#: Over a longer time constant (ms), the decay in one step is lost in a float's round-off.
LONGEST_TAU = 1e12
# Neurons have couplings below 10. Far above that, V and w ring faster than a time step resolves.
_STRONGEST_COUPLING = 100.0


@dataclass(frozen=True)
class Adaptation:
    """A current ``w`` (mV) that is subtracted from a neuron's drive.

    It follows ``tau dw/dt = coupling * (V - v_rest) - w``, also while the neuron is refractory, and
    each spike adds `jump` to it. An `EIF` with adaptation is the AdEx neuron.

    Parameters
    ----------
    tau : float
        Time constant, ms. At least one step.
    jump : float, default 0
        What a spike adds, mV: AdEx's ``b / g_L``.
    coupling : float, default 0
        A pure number: AdEx's ``a / g_L``, of at most 100. A voltage above ``v_th`` counts as
        ``v_th`` here.
    """

    tau: float
    jump: float = 0.0
    coupling: float = 0.0

    def __post_init__(self) -> None:
        tau = number("tau", self.tau, "ms", above=0, maximum=LONGEST_TAU)
        if tau <= _ADAPTATION_LIKE_SECONDS:
            tau = question_units("tau", self.tau, tau, "ms")
        jump, coupling = voltage("jump", self.jump), number("coupling", self.coupling, "")
        if abs(coupling) > _STRONGEST_COUPLING:
            raise ValueError(
                f"coupling={coupling:g} is not allowed: give at most {_STRONGEST_COUPLING:g} in "
                "size. It is a pure number, AdEx's a / g_L."
            )
        if is_doubtful_adaptation(jump, coupling) and is_stated(self.jump):
            jump = Stated(jump)
        store(self, tau=tau, jump=jump, coupling=coupling)

    @property
    def _is_active(self) -> bool:
        return bool(self.jump or self.coupling)
