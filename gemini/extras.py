"""Optional dependencies, imported when first needed."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        line = f"pip install 'gemini-search[{extra}]'"
        raise ModuleNotFoundError(f"this needs {module}: {line}", name=module) from error
