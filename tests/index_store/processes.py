"""Real child processes. They are forked, so they start with the kernels already compiled."""

import os
import signal
import traceback

import pytest

HANG_SECONDS = 120


def start(action, *arguments):
    if not hasattr(os, "fork"):
        pytest.skip("there is no fork")
    child = os.fork()
    if child:
        return child
    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(HANG_SECONDS)
        action(*arguments)
    except BaseException:
        os.write(2, traceback.format_exc().encode())
        os._exit(1)
    os._exit(0)


def finish(child):
    """0 if the action returned, 1 if it raised, or minus the signal that ended it."""
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def run(action, *arguments):
    return finish(start(action, *arguments))


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def segment_files(path):
    return sorted(path.glob("*.segment"))
