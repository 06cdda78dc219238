"""How much a file may cost to read. A small file gets a fixed allowance, and a large one more."""

from pathlib import Path

MIB = 1 << 20
_MOST_EXPANSION = 100
"""Ordinary files unpack to under 30 times their size, and deflate can reach 1,000."""


def allowance(path: Path, least: int) -> int:
    """The bytes that a file may unpack to: `least`, or 100 times its size if that is more."""
    return max(least, _MOST_EXPANSION * path.stat().st_size)


def in_mib(n_bytes: int) -> str:
    """A size as messages give it."""
    return f"{n_bytes // MIB:,} MiB"
