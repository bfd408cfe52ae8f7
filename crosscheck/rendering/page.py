"""The HTML templates, which every page of the project extends."""

from functools import cache
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from crosscheck.results import wording
from levysde.support.text import printable


def _as_text(value: object) -> object:
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


@cache
def _environment(package: str) -> Environment:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("crosscheck.rendering")]),
        autoescape=True,
        finalize=_as_text,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "size": wording.size,
        "rounded_up": wording.rounded_up,
        "percent": wording.percent,
        "counted": wording.counted,
        "capitalised": wording.capitalised,
        "grouped": "{:,}".format,
    }
    return environment


def render(package: str, template: str, /, **context: Any) -> str:
    """Fill a template from the `templates` folder of a package. Every value is escaped."""
    return _environment(package).get_template(template).render(context)
