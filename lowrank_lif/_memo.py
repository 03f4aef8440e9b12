"""A cache that belongs to one object, and goes when it goes."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """Remembers what was made for each key: all of it, or the most recent that weigh `limit`.

    The last two are kept whatever they weigh.
    """

    def __init__(
        self, limit: float | None = None, weigh: Callable[[Any], float] = lambda _: 1
    ) -> None:
        self.known: OrderedDict[Hashable, Any] = OrderedDict()
        self._limit, self._weigh = limit, weigh

    def __call__(self, key: Hashable, make: Callable[[], T]) -> T:
        if key in self.known:
            self.known.move_to_end(key)
            return self.known[key]
        self.known[key] = found = make()
        if self._limit:
            while len(self.known) > 2 and sum(map(self._weigh, self.known.values())) > self._limit:
                self.known.popitem(last=False)
        return found
