"""HTML from the templates, in which every value is escaped."""

import base64
from functools import cache
from typing import Any

import jinja2

from dlcm_cli.output.formats.sheet import printable


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dlcm_cli.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
    templates.filters["printable"] = printable
    return templates
