"""A cache that belongs to one object, and goes when it goes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """Remembers what was made for each key: all of it, or the most recent that weigh `limit`.

    Each weighs 1, or what `weigh` says. The last two are kept whatever they weigh. Threads may
    share a memo, and a pickle or a copy of it is empty.
    """

    def __init__(
        self, limit: float | None = None, weigh: Callable[[Any], float] | None = None
    ) -> None:
        self.known: OrderedDict[Hashable, Any] = OrderedDict()
        self._limit, self._weigh, self._lock = limit, weigh, threading.Lock()

    def __call__(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if (found := self.known.get(key, self)) is not self:
                if self._limit:
                    self.known.move_to_end(key)
                return found
        found = make()
        with self._lock:
            found = self.known.setdefault(key, found)
            while self._limit and len(self.known) > 2 and self._weight() > self._limit:
                self.known.popitem(last=False)
        return found

    def _weight(self) -> float:
        return sum(map(self._weigh, self.known.values())) if self._weigh else len(self.known)

    def __reduce__(self) -> tuple[object, ...]:
        return Memo, (self._limit, self._weigh)
