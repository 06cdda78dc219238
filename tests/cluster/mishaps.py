"""Mishaps that a test arranges inside its own workers or client. Each happens once."""

import errno
import os
import pkgutil
import signal
from contextlib import contextmanager

_originals = []


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_the_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def arm(target, mishap, marker, call=1):
    """Once `target` has returned `call` times, the first process to make `marker` has `mishap`."""
    owner_name, name = target.rsplit(".", 1)
    owner, calls = pkgutil.resolve_name(owner_name), []
    original = getattr(owner, name)

    def armed(*args, **kwargs):
        result = original(*args, **kwargs)
        calls.append(None)
        if len(calls) >= call:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return result
            mishap()
        return result

    _originals.append((owner, name, original))
    setattr(owner, name, armed)


def disarm():
    while _originals:
        setattr(*_originals.pop())


@contextmanager
def on_a_worker(client, target, mishap, marker, call=1):
    """The mishap must happen within the block."""
    pids = set(client.run(os.getpid).values())
    client.run(arm, target, mishap, marker, call)
    try:
        yield
    finally:
        client.wait_for_workers(len(pids), timeout=120)
        client.run(disarm)
    marker.unlink()
    assert len(pids - set(client.run(os.getpid).values())) == (mishap is die)
