"""Optional dependencies, imported when first needed."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise missing_extra(module, extra) from error


def missing_extra(module: str, extra: str) -> ModuleNotFoundError:
    """The error for an absent module, with the line that installs it."""
    line = f"pip install 'gemini-search[{extra}]'"
    return ModuleNotFoundError(f"this needs {module}: {line}", name=module)
