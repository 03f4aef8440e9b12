"""The library's fitted constants, and a way to try other values of them."""

import sys
from contextlib import ExitStack, contextmanager
from inspect import get_annotations
from unittest.mock import patch

import lowrank_lif  # noqa: F401  (loads the modules that hold the constants)


def modules():
    return [module for name, module in sys.modules.items() if name.startswith("lowrank_lif.")]


def fitted():
    """Return the value of each constant that is marked as `Fitted`, by its name."""
    return {
        name: getattr(module, name)
        for module in modules()
        for name, kind in get_annotations(module).items()
        if "fitted" in getattr(kind, "__metadata__", ())
    }


@contextmanager
def changed(**values):
    """Give constants other `values`, where they stand and wherever they were imported."""
    with ExitStack() as stack:
        for module in modules():
            for name in values.keys() & vars(module).keys():
                stack.enter_context(patch.object(module, name, values[name]))
        yield
