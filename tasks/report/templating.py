"""Filling the templates. Everything is escaped."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from models.errors import counted, listing
from tasks.report.tables import TABLES, Rows, money, written
from tasks.store.cache_keys import installed


def _filled(rows: Rows) -> set[str]:
    return {key for row in rows for key, cell in row.items() if cell not in (None, "")}


def _anchor(title: str) -> str:
    return "tab-" + title.lower().replace(" ", "-")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "written": written,
        "money": money,
        "counted": counted,
        "listing": listing,
        "anchor": _anchor,
    }
    environment.globals |= {"TABLES": TABLES, "version": installed("lmv"), "filled": _filled}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)
