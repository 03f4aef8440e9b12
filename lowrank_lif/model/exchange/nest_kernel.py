"""What reaches some neurons in the running NEST kernel. Nothing in the kernel is changed."""

import reprlib
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from .nest_delays import ContinuousDelays
from .nest_parameters import Status, is_node
from .nest_refusals import Refusals

if TYPE_CHECKING:
    from nest import NodeCollection

_GENERATORS = ("poisson_generator", "mip_generator", "dc_generator")
_CONTINUOUS = ("cont_delay_synapse", "cont_delay_synapse_hpc", "cont_delay_synapse_lbl")
_NEVER = 1e300  # ms; NEST writes infinity as the largest float


class Connection(NamedTuple):
    """A static connection to the node `target`, with NEST's weight and a delay in steps."""

    target: int
    weight: float
    steps: int


class NestKernel:
    """The `chosen` neurons, and the nodes and connections that lead to them, all by NEST's ids.

    `outgoing` has the connections of each sender: a chosen neuron, a generator or a parrot. What
    has no counterpart is left out of it, and entered in `refusals`.
    """

    def __init__(self, nodes: object, refusals: Refusals) -> None:
        self.chosen = _ids(nodes)
        self._nest, self._refusals = sys.modules["nest"], refusals
        self._require_readable()
        self.dt: float = self._nest.resolution
        self.outgoing: dict[int, list[Connection]] = defaultdict(list)
        self.status: dict[int, Status] = {}
        self.model: dict[int, str] = {}
        self._originals: dict[str, str] = {}
        self._synapses: dict[str, Status] = {}
        self._continuous: dict[str, ContinuousDelays | None] = {}
        for node in self.chosen:
            self._read_node(node)
        is_sender = dict.fromkeys(self.chosen, True)
        targets = [node for node in self.chosen if self.status[node]["element_type"] == "neuron"]
        while targets:
            parrots = []
            for sender, status in self._incoming(targets):
                if sender not in is_sender:
                    is_sender[sender] = self._admit(sender)
                    parrots += [sender] * (self.model[sender] == "parrot_neuron")
                if self.status[sender]["element_type"] == "recorder":
                    continue
                if (connection := self._connection(status)) and is_sender[sender]:
                    self.outgoing[sender].append(connection)
            targets = parrots
        for connections in self.outgoing.values():
            connections.sort()  # NEST's order depends on its threads

    def node(self, number: int) -> "NodeCollection":
        """The node with this id."""
        return self._nest.NodeCollection([number])

    def _require_readable(self) -> None:
        # Asking such a kernel for its connections would abort the interpreter.
        if not self._nest.keep_source_table:
            raise ValueError(
                "NEST cannot list its connections with keep_source_table=False: "
                "build the network with keep_source_table=True."
            )
        if self._nest.num_processes > 1:
            raise ValueError(
                "Each MPI process knows only a part of the network: build it in one process."
            )

    def _read_node(self, node: int) -> None:
        status = self.status[node] = self.node(node).get()
        if (name := status["model"]) not in self._originals:  # it may come from CopyModel
            self._originals[name] = self._nest.GetDefaults(name)["type_id"]
        self.model[node] = self._originals[name]
        if status.get("synaptic_elements"):
            self._refusals.add("synaptic_elements, by which connections come and go", node)

    def _admit(self, node: int) -> bool:
        """Read a sender that is none of the chosen, and tell whether its input is to be read."""
        self._read_node(node)
        status, model = self.status[node], self.model[node]
        if status["element_type"] == "stimulator" and _is_never_on(status):
            return False
        if model in (*_GENERATORS, "parrot_neuron"):
            for name in ("frozen", "ignore_and_spike", "stimulus_source"):
                if status.get(name):
                    self._refusals.add(f"a {model} with {name}={status[name]!r}", node)
            if status.get("stop", _NEVER) < _NEVER:
                self._refusals.add("a generator with a finite stop, which is not stationary", node)
            return True
        if status["element_type"] == "neuron":
            self._refusals.add(
                f"input from a neuron ({model}) that is not among the nodes: add it to them, or "
                "put a generator in its place",
                node,
            )
        elif status["element_type"] != "recorder":
            self._refusals.add(f"input from a {model}, not one of {', '.join(_GENERATORS)}", node)
        return False

    def _incoming(self, targets: list[int]) -> Iterator[tuple[int, Status]]:
        """The sender and the status of each connection to `targets`."""
        found = self._nest.GetConnections(target=self._nest.NodeCollection(sorted(targets)))
        columns = found.get()
        for row in [columns.values()] if len(found) == 1 else zip(*columns.values(), strict=True):
            status = dict(zip(columns, row, strict=True))
            yield status["source"], status

    def _connection(self, status: Status) -> Connection | None:
        ends, name = (status["source"], status["target"]), status["synapse_model"]
        defaults, reasons = self._defaults(name), []
        # A copy of a synapse model does not say what it was copied from. But every model that
        # changes its weight or drops spikes has parameters that a static one lacks.
        if not defaults.keys() <= self._defaults("static_synapse_lbl").keys():
            reasons.append(f"{name} is no static synapse")
        steps = [round(ratio := status["delay"] / self.dt)]
        if abs(ratio - steps[0]) > 1e-9 * ratio:
            reasons.append("a delay that is no whole number of steps")
        elif delays := self._continuous_delays(status):
            steps = delays.steps(status["delay"])
        if len(steps) != 1:
            reasons.append(
                f"a cont_delay_synapse of {status['delay']:g} ms, which round-off may have made a "
                "step longer than NEST shows: use a static_synapse"
            )
        if status.get("receptor"):
            reasons.append("a receptor_type other than 0")
        for reason in reasons:
            self._refusals.add(reason, *ends)
        # The connections of a _hom_w model share one weight, which only the model holds.
        weight = defaults.get("weight", 0.0) if status.get("weight") is None else status["weight"]
        return None if reasons else Connection(status["target"], weight, steps[0])

    def _defaults(self, synapse_model: str) -> Status:
        if synapse_model not in self._synapses:
            self._synapses[synapse_model] = self._nest.GetDefaults(synapse_model)
        return self._synapses[synapse_model]

    def _continuous_delays(self, status: Status) -> ContinuousDelays | None:
        """Those of a connection's model, if that is a cont_delay_synapse or a copy of one."""
        if (name := status["synapse_model"]) not in self._continuous:
            # It has the parameters of a static one, and differs by the memory that its offset
            # takes. A _hom_w model may be of the same size, but its connections have no weight.
            own, nest = self._defaults(name), self._nest
            is_continuous = status.get("weight") is not None and any(
                (own["sizeof"], own.keys()) == (other["sizeof"], other.keys())
                for other in map(self._defaults, _CONTINUOUS)
            )
            self._continuous[name] = (
                ContinuousDelays(own["delay"], nest.tics_per_step, nest.ms_per_tic)
                if is_continuous
                else None
            )
        return self._continuous[name]


def _is_never_on(generator: Status) -> bool:
    """NEST's generators are on from ``origin + start`` to ``origin + stop``."""
    start = generator.get("start", 0.0)
    return start >= generator.get("stop", _NEVER) or start + generator.get("origin", 0.0) >= _NEVER


def _ids(nodes: object) -> list[int]:
    groups: list[NodeCollection] = list(nodes) if isinstance(nodes, list | tuple) else [nodes]
    if not all(map(is_node, groups)):
        raise TypeError(
            "nodes must be a NodeCollection of NEST, as nest.Create returns, or a list of them, "
            f"not {reprlib.repr(nodes)}."
        )
    ids: list[int] = []
    for group in filter(len, groups):
        try:
            group[0]  # other access would take the nodes that now have these ids
        except sys.modules["nest"].NESTError:
            raise ValueError("nodes are from before a ResetKernel: they exist no more.") from None
        ids += group.tolist()
    if not ids:
        raise ValueError("nodes is empty: give at least one neuron.")
    if twice := [node for node, count in Counter(ids).items() if count > 1]:
        raise ValueError(f"nodes has {reprlib.repr(twice)} more than once: name each neuron once.")
    return ids
