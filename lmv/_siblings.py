"""`flows`, `tasks` and `models` are common names. Ours are the ones that were installed beside this package."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def import_siblings() -> None:
    """Import ours, even from a folder that holds somebody else's."""
    for name in ("models", "tasks", "flows"):
        if name not in sys.modules and (spec := PathFinder.find_spec(name, [str(ROOT)])) and spec.loader:
            sys.modules[name] = module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
        origin = getattr(sys.modules.get(name), "__file__", None)
        if name in sys.modules and not (origin and Path(origin).resolve().parent == ROOT / name):
            raise ImportError(
                f"lmv needs its own package `{name}`, but another of that name is already imported ({origin}). "
                "Rename that one, or use the `lmv` command."
            )


import_siblings()
