"""The synapses of a population as a graph: who reaches whom."""

import reprlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .. import tuning
from .._resources import TooLargeError
from ..model.population import Population
from .streams import AtMostOne, Stream


class Link(NamedTuple):
    """A synapse that has an effect, with its delay in `steps`."""

    pre: int
    post: int
    steps: int
    weight: float
    reversal: float | None

    def stream(self, probability: float = 1.0) -> Stream:
        """Return its events as `post` would see them, if each step had one with `probability`."""
        return Stream(AtMostOne(probability), (self.weight,), None, self.reversal)


class Connections:
    """Some `links`, by the neuron that they reach."""

    def __init__(self, links: Iterable[Link]) -> None:
        self.links = tuple(sorted(links, key=lambda link: (*link[:4], str(link.reversal))))
        incoming = defaultdict(list)
        for link in self.links:
            incoming[link.post].append(link)
        self.incoming: dict[int, list[Link]] = dict(incoming)
        self.senders = {link.pre for link in self.links}

    @classmethod
    def of(cls, population: Population) -> "Connections":
        """Return those of a population."""
        return cls(
            Link(x.pre, x.post, x._steps(population.dt), float(x.weight), x.reversal)
            for x in population._active_synapses
        )

    def from_originals(self, originals: Sequence[int]) -> "Connections":
        """Return them with each neuron's spikes taken from its entry of `originals`."""
        return Connections(link._replace(pre=originals[link.pre]) for link in self.links)

    def upstream(self, neurons: Iterable[int]) -> list[int]:
        """Return `neurons`, and then all that reach them: the least closed system."""
        found = list(seen := dict.fromkeys(neurons))
        for neuron in found:  # it grows on the way
            for link in self.incoming.get(neuron, ()):
                if link.pre not in seen:
                    seen[link.pre] = None
                    found.append(link.pre)
        return found

    def require_closed(self, neurons: Sequence[int], what: str) -> None:
        """Refuse `neurons` that others reach, and that therefore have no `what` of their own."""
        if others := self.upstream(neurons)[len(set(neurons)) :]:
            raise ValueError(
                f"The neurons {tuple(neurons)} have no {what} of their own, as synapses reach them "
                f"from the neurons {reprlib.repr(sorted(others))}: name those too."
            )

    def largest_first(self, neurons: Iterable[int]) -> list[int]:
        """Sort `neurons` so that a circuit that is too large is met before any work is done."""
        return sorted(neurons, key=lambda neuron: -len(self.upstream([neuron])))

    def among(self, neurons: Sequence[int]) -> "Connections":
        """Return the links that reach a closed set of `neurons`, numbered by their positions."""
        place = {neuron: k for k, neuron in enumerate(neurons)}
        links = (link for neuron in neurons for link in self.incoming.get(neuron, ()))
        return Connections(x._replace(pre=place[x.pre], post=place[x.post]) for x in links)

    def delays(self, neuron: int) -> tuple[int, ...]:
        """Return the steps after which a spike of `neuron` arrives somewhere, ascending."""
        return tuple(sorted({link.steps for link in self.links if link.pre == neuron}))

    def longest_delays(self, count: int) -> tuple[int, ...]:
        """Return the longest of those for each of `count` neurons; 0 for one that reaches none."""
        return tuple(max(self.delays(neuron), default=0) for neuron in range(count))

    @property
    def have_loop(self) -> bool:
        """Whether any neuron reaches itself."""
        return any(link.post in self.upstream([link.pre]) for link in self.links)

    def require_few(self, neurons: Iterable[int]) -> None:
        """Refuse a neuron that more others reach than any joint system can hold."""
        for neuron in (neuron for neuron in neurons if neuron in self.incoming):
            if len(closed := self.upstream([neuron])) > tuning.MAX_COUPLED:
                raise too_large([neuron], closed, f"The limit is {tuning.MAX_COUPLED} neurons.")


def too_large(named: Sequence[int], closed: Sequence[int], reason: str) -> TooLargeError:
    """Return the refusal of a circuit, which names the neurons that make it so large."""
    spell = reprlib.Repr()
    spell.maxlist = tuning.MAX_COUPLED
    others = sorted(set(closed) - set(named))
    reached = f" and the {len(others)} that reach them, {spell.repr(others)}," if others else ""
    return TooLargeError(
        f"The neurons {spell.repr(sorted(named))}{reached} are too large a circuit. {reason} Ask "
        "about neurons that fewer others reach, replace some by Poisson sources, take fewer steps "
        "to a delay, or use simulate()."
    )
