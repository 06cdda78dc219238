"""Warnings about the machine's set-up, which a process gives once whatever its warning filters."""

import warnings

_given: dict[str, str] = {}


def warn_once(topic: str, message: str) -> None:
    """Warn, unless this process has already warned on the topic."""
    if topic not in _given:
        _given[topic] = message
        warnings.warn(f"gemini-search: {message}", stacklevel=2)
