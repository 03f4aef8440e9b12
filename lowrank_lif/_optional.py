"""Import of optional packages, on use."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name is None or error.name.split(".")[0] != module.split(".")[0]:
            raise
        raise ModuleNotFoundError(
            f"This needs the optional package {error.name!r}. Install it with: "
            f'pip install "lowrank_lif[{extra}]" (in a checkout: pip install ".[{extra}]")',
            name=error.name,
        ) from None
