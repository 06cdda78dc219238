import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_users_program_passes_strict_checking_and_its_mistakes_are_found():
    # As with an installed package, the library's own code is read but not reported on.
    options = ["--strict", "--config-file=", "--follow-imports=silent"]
    cache = ["--cache-dir", ROOT / ".mypy_cache" / "user"]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", *options, *cache, Path(__file__).with_name("program.py")],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | {"NO_COLOR": "1"},
        check=False,
    )
    assert checked.stdout.strip() == "Success: no issues found in 1 source file"
