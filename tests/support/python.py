"""Running a script in a new process."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run_python(script, **environment):
    """What the script prints. It must succeed, and say nothing on standard error."""
    given = {name: str(value) for name, value in environment.items()}
    command = [sys.executable, "-P", "-c", script]
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | given
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout
