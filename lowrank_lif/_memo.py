"""A cache that belongs to one object, and goes when it goes."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """Remembers what was made for each key: all of it, or the `limit` most recent."""

    def __init__(self, limit: int | None = None) -> None:
        self.known: OrderedDict[Hashable, Any] = OrderedDict()
        self._limit = limit

    def __call__(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self.known:
            self.known[key] = make()
        self.known.move_to_end(key)
        found = self.known[key]
        if self._limit and len(self.known) > self._limit:
            self.known.popitem(last=False)
        return found
