"""All that a NEST network has no counterpart for, gathered into one error of readable length."""

import re
from collections import defaultdict

_NAMED = 6  # places for each reason; the rest are counted
_NUMBER = re.compile(r"(?<!\w)-?\d[\d.e+-]*")


class Refusals:
    """Reasons, each with the places where it holds: a node's id, or ids along a connection."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, int], dict[tuple[int, ...], str]] = defaultdict(dict)

    def add(self, reason: str, *nodes: int) -> None:
        """Take note of one. Reasons that differ only in their numbers count as the same."""
        self._found[_NUMBER.sub("", reason), len(nodes)].setdefault(nodes, reason.rstrip("."))

    def raise_if_any(self) -> None:
        """Raise a ValueError with one line a reason."""
        if self._found:
            lines = "".join(f"\n- {_line(places)}." for places in self._found.values())
            raise ValueError(f"This NEST network cannot be read, because of:{lines}")


def _line(reasons: dict[tuple[int, ...], str]) -> str:
    places = sorted(reasons)
    names = [" -> ".join(map(str, place)) for place in places[:_NAMED]]
    kind = ("node" if len(places[0]) == 1 else "connection") + "s" * (len(places) > 1)
    more = f" and {len(places) - _NAMED:,} more" * (len(places) > _NAMED)
    example = f" (for {names[0]})" * (len(set(reasons.values())) > 1)
    return f"{kind} {', '.join(names)}{more}: {reasons[places[0]]}{example}"
