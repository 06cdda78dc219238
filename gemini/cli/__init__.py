"""The `gemini-search` command: it parses, calls the library and prints.

A command is a module named in `COMMANDS`. The first line of its docstring is its summary and the
rest ends its help. It has `configure(parser)` and `run(arguments)`, and imports NumPy and the
library only inside `run`, so that `--help` answers at once.
"""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from gemini import __version__
from gemini.cli.notices import notices, tell
from gemini.messages import explain_error

COMMANDS = (
    "build",
    "add",
    "remove",
    "search",
    "duplicates",
    "serve",
    "evaluate",
    "map",
    "info",
    "verify",
    "salvage",
    "compact",
    "warmup",
    "demo",
)

EXAMPLES = """\
examples:
  gemini-search build photos.gemini ~/Pictures
  gemini-search search photos.gemini beach.jpg -k 5 --html matches.html
  gemini-search duplicates photos.gemini
  gemini-search serve photos.gemini
  gemini-search build wines.gemini wines.csv --id-column name
  gemini-search search --help
"""


_PASSWORD = re.compile(r"(?<=://)[^\s/:]*:\S*(?=@)|(?<=password=)[^\s&#]+")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # By default -3 is a value, but -3,4 is an unknown option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        message = _PASSWORD.sub("***", message)  # It may quote a URL that is in the wrong place.
        tell(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="gemini-search",
        description="Exact similarity search over pictures, sound, video, text, tables and series.",
        epilog=EXAMPLES,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"gemini.cli.commands.{name}")
        summary, _, epilog = (module.__doc__ or "").partition("\n\n")
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=layout
        )
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser, dict(commands.choices)


def _run(words: list[str]) -> None:
    parser, commands = _parsers()
    if words and words[0] in commands:
        arguments = commands[words[0]].parse_intermixed_args(words[1:])
        with notices():
            arguments.run(arguments)
    elif parser.parse_args(words).version:
        print("gemini-search", __version__)
    else:
        parser.error("name a command")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    try:
        _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
    except KeyboardInterrupt:
        tell("interrupted")
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants. Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("GEMINI_SEARCH_TRACEBACK"):
            raise
        tell(f"error: {explain_error(error)}")
        return 1
    return 0
