"""Jinja2 templates in which every value is escaped, unless another template produced it."""

import re
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jinja2 import Environment
    from markupsafe import Markup

# Embeddings, overrides and isolates, with which "a\u202egnp.exe" would be shown as "aexe.png".
_DIRECTION_CONTROL = re.compile("[\u202a-\u202e\u2066-\u2069]")


def render(package: str, name: str, /, **values: Any) -> "Markup":
    """Fill in a template from a package's `templates` folder. It may import this package's."""
    from markupsafe import Markup

    return Markup(_environment(package).get_template(name).render(values))


@cache
def _environment(package: str) -> "Environment":
    import jinja2  # Here, since most commands write no HTML.

    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(each) for each in (package, __package__)]),
        autoescape=True,
        finalize=_with_direction_controls_spelt_out,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters["grouped"] = "{:,}".format
    return environment


def _with_direction_controls_spelt_out(value: Any) -> Any:
    if not isinstance(value, str) or hasattr(value, "__html__"):
        return value
    return _DIRECTION_CONTROL.sub(lambda found: ascii(found[0])[1:-1], value)
