"""Options that several commands share."""

import argparse
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from importlib.util import find_spec
from typing import Any

from gemini.cli.output import FORMATS
from gemini.media import options as declared
from gemini.media.kinds import KINDS, Registration, all_options, with_model
from gemini.media.options import Scope
from index_store.storage.database.place import Place, resolved

READING = (Scope.FIXED, Scope.DEFAULT, Scope.CALL)
"""The scopes of the options that every command which reads files takes."""


def _argument_type(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Have argparse show the message of `parse`'s error, unless it is Python's own."""

    def parsed(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse if isinstance(parse, type) else parsed


positive_integer = _argument_type(declared.positive_integer)


def json_object(text: str) -> dict[str, Any]:
    """An argument type: a JSON object."""
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    except RecursionError:
        raise argparse.ArgumentTypeError("the JSON is nested too deeply") from None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(f'expected JSON such as {{"year": 2020}}, not {text!r}')
    return value


def place(text: str) -> Place:
    """A path, or the `Database` of a URL, which can be printed without its password."""
    try:
        return resolved(text)
    except ValueError as error:  # argparse would show the whole text.
        raise argparse.ArgumentTypeError(str(error)) from None


def add_index(parser: argparse.ArgumentParser) -> None:
    """The collection that a command works on."""
    text = "the collection's folder, or a database's URL with #NAME after it"
    parser.add_argument("index", metavar="INDEX", type=place, help=text)


def add_format(parser: argparse.ArgumentParser) -> None:
    """`--format`, for `print_records`."""
    parser.add_argument("--format", choices=FORMATS, default="table", help="default: table")


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """The files to read."""
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files and folders")
    parser.add_argument(
        "--exclude",
        action="append",
        metavar="PATTERN",
        help="a name, path or quoted wildcard to leave out; may be repeated",
    )
    parser.add_argument(
        "--include",
        action="append",
        metavar="PATTERN",
        help="a quoted wildcard for more files to read, such as '*.py'; may be repeated",
    )
    add_progress(parser)


def add_progress(parser: argparse.ArgumentParser) -> None:
    """`--progress`, which is on by default at a terminal if the extra is installed."""
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=sys.stderr.isatty() and find_spec("tqdm") is not None,
        help="show progress bars on standard error",
    )


def add_html(parser: argparse.ArgumentParser) -> None:
    """`--html`."""
    parser.add_argument("--html", metavar="FILE", help="also write a page that shows the results")


def add_kind(parser: argparse.ArgumentParser, kinds: Sequence[Registration]) -> None:
    """`--kind`, and the options with which these kinds are built."""
    names = [kind.name for kind in kinds]
    parser.add_argument("--kind", choices=names, help="default: what most of the files are")
    modelled = filter(None, map(with_model, names))
    add_kind_options(parser, Scope.BUILD, *READING, kinds=[*kinds, *modelled])


def add_kind_options(
    parser: argparse.ArgumentParser, *scopes: Scope, kinds: Iterable[Registration] = KINDS.values()
) -> None:
    """The options of these scopes that the kinds declare; `kind_options` collects them."""
    options = [option for option in all_options(kinds).values() if option.scope in scopes]
    headings = dict.fromkeys(option.group for option in options if option.group)
    groups = {heading: parser.add_argument_group(heading) for heading in headings}
    for option in options:
        form: dict[str, Any] = {"action": "store_const", "const": option.switch}
        if option.switch is None:
            parse = _argument_type(option.parse)
            form = {"type": parse, "metavar": option.metavar, "choices": option.choices}
        add = (groups[option.group] if option.group else parser).add_argument
        add(option.flag, *option.aliases, dest=option.name, help=option.help, **form)
    parser.set_defaults(kind_options=[option.name for option in options])


def kind_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The kinds' options that were given, as keyword arguments."""
    return given(arguments, arguments.kind_options)


def given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Those of these options that were given, as keyword arguments."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}
