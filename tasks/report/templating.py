"""Filling the templates. Everything is escaped."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from models.errors import counted, listing
from tasks.report.tables import TABLES, money, written
from tasks.store.cache_keys import installed


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.add_extension("jinja2.ext.do")
    environment.filters |= {function.__name__: function for function in (written, money, counted, listing)}
    environment.globals |= {"TABLES": TABLES, "version": installed("lmv")}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)
