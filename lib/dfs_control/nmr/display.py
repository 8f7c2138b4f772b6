"""The tables that show a molecule and a spectrometer in a notebook cell."""

from typing import Any


def rendered(template: str, **values: Any) -> str:
    """The HTML of one of the templates, with all text escaped."""
    import jinja2  # only now, so that a simulation does not wait for it

    loader = jinja2.PackageLoader(__package__)
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return templates.get_template(template).render(values)
