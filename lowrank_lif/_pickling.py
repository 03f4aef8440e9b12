"""Pickles for another process."""

import importlib
import io
import pickle
import sys
from contextlib import suppress
from typing import Any


def packed(value: object) -> bytes:
    """Pickle `value`; with cloudpickle, lambdas and a script's own functions too."""
    base: Any = pickle.Pickler
    with suppress(ImportError):
        base = importlib.import_module("cloudpickle").Pickler

    class PortablePickler(base):
        def reducer_override(self, item: object) -> object:
            # SciPy's own pickle of any Normal comes back as the standard one.
            if type(item) is getattr(sys.modules.get("scipy.stats"), "Normal", None):
                return _bare, (type(item),), vars(item)
            return getattr(super(), "reducer_override", lambda _: NotImplemented)(item)

    PortablePickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _bare(cls: type) -> object:
    return object.__new__(cls)
