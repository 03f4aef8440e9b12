"""Which of NEST's models is a neuron here, with what parameters, and with what weights."""

import sys

from ..model.exchange.nest_weights import weight_to_nest
from ..model.neurons import EIF, LIF, NeuronModel, firing_margin, refractory_steps
from ..model.variables import excites, synaptic_times

_CAPACITANCE = 250.0  # pF; it cancels, as drives and weights are given in mV


class NestNeuron:
    """A neuron as NEST's `model` with `parameters`, unless there are `problems`.

    `inputs` lists the sign and the reversal of each kind of event that reaches it.
    """

    def __init__(
        self, cell: NeuronModel, inputs: set[tuple[float, float | None]], dt: float
    ) -> None:
        self.problems, self.model = [], ""
        self.parameters: dict[str, float] = {}
        adapts = getattr(cell, "adaptation", None)
        if not isinstance(cell, LIF) and not (isinstance(cell, EIF) and adapts):
            name = type(cell).__name__
            self.problems.append(
                f"is of the kind {name}, but NEST steps only a LIF, or an EIF with adaptation"
            )
            return
        self._cell = cell
        reversals = {reversal for _, reversal in inputs}
        sides = {excites(cell, *each) for each in inputs} or {True, False}
        times = dict(zip((True, False), synaptic_times(cell), strict=True))
        is_filtered = any(times[side] for side in sides)
        if is_filtered and not all(times[side] for side in sides):
            self.problems.append("filters only some of its input")
        if reversals - {None} and not is_filtered:
            self.problems.append("has conductance jumps that act at once")
        elif reversals - {None} and None in reversals:
            self.problems.append("has currents beside conductances")
        elif len(reversals) > len(sides):
            self.problems.append("has more than one excitatory and one inhibitory conductance")
        acts = "cond" if reversals - {None} else "psc"
        self.model = f"{'aeif' if adapts else 'iaf'}_{acts}_{cell.psc if is_filtered else 'delta'}"
        has_floor = self.model in ("iaf_psc_delta", "iaf_psc_alpha")
        if cell.v_min is not None and not has_floor:
            self.problems.append(f"has a floor v_min, but {self.model} has none")

        leak = _CAPACITANCE / cell.tau_m
        self.parameters = own = {
            "C_m": _CAPACITANCE,
            "E_L": cell.v_rest,
            "V_th": cell.v_th - float(firing_margin(cell.v_th - cell.v_rest - cell.drive)),
            "V_reset": cell.v_reset,
            "I_e": cell.drive * _CAPACITANCE / cell.tau_m,
            "t_ref": refractory_steps(cell, dt) * dt,
        }
        own |= {"tau_m": cell.tau_m} if self.model.startswith("iaf_psc") else {"g_L": leak}
        if has_floor:
            own["V_min"] = -sys.float_info.max if cell.v_min is None else cell.v_min
        if is_filtered:
            own |= {"tau_syn_ex": times[True] or 1.0, "tau_syn_in": times[False] or 1.0}
        for reversal in (x for x in reversals if x is not None):
            own["E_ex" if excites(cell, 1.0, reversal) else "E_in"] = reversal
        if adapts:
            own |= {"tau_w": adapts.tau, "a": adapts.coupling * leak, "b": adapts.jump * leak}
            own |= {"V_peak": cell.v_th, "Delta_T": 0.0}
        if isinstance(cell, EIF):
            own |= {"V_th": cell.v_t, "Delta_T": cell.delta_t}
            if cell.v_t > cell.v_th:
                self.problems.append(f"has v_t above v_th, which {self.model} refuses")

    def weight(self, weight: float, reversal: float | None) -> float:
        """Return an event's weight in NEST's unit: mV, pA or nS, negative for inhibition."""
        is_excitatory = excites(self._cell, weight, reversal)
        return weight_to_nest(self.model, self.parameters, weight, is_excitatory)
