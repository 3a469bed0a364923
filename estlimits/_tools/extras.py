"""Optional dependencies."""

import importlib
from types import ModuleType

from estlimits._tools.errors import InputError


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the optional extra {extra!r} ({error}). In a clone of estlimits, "
            f'run: pip install ".[{extra}]"'
        ) from error
