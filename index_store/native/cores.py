"""How many cores this process may use."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

VARIABLE = "GEMINI_SEARCH_THREADS"


def _quota_in(folder: Path) -> float:
    """The cores' worth of time that one control group allows, of version 2 or 1."""
    for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
        with suppress(OSError, ValueError):  # No such file, or "max".
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0 and period > 0:
                return quota / period
    return math.inf


@cache
def container_quota(root: Path = Path("/")) -> float:
    """The least quota of this process's control group and those above it; infinite if none."""
    mount = root / "sys/fs/cgroup"
    folders = [mount, mount / "cpu"]
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(path.lstrip("/"))
                folders += [mount / controllers / each for each in (group, *group.parents)]
    return min(map(_quota_in, folders))


def chosen_cores() -> int | None:
    """The count that the environment variable gives, if it is set."""
    text = os.environ.get(VARIABLE, "").strip()
    if text and not (text.isdecimal() and int(text)):
        raise ValueError(f"{VARIABLE} must be a whole number of at least 1, not {text!r}")
    return int(text) if text else None


def usable_cores() -> int:
    """The cores that this process may run on, within the variable or else a container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min(cores, chosen_cores() or container_quota()))
