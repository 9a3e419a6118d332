"""A DataTree whose nodes are filled when they are first used.

xarray takes milliseconds to build each dataset of a tree, and a utility's study has tens of thousands.
"""

from collections.abc import Callable, Mapping
from threading import RLock
from typing import Any

import xarray as xr

Opener = Callable[[], xr.Dataset]

_filling = RLock()


def lazy_tree(openers: Mapping[str, Mapping[str, Opener]]) -> xr.DataTree:
    """Return a tree with two levels of nodes. Each leaf's opener is called once, when that leaf is first used."""
    _add_children(tree := xr.DataTree(), openers)
    return tree


def _add_children(parent: xr.DataTree, contents: Mapping[str, Any]) -> None:
    parent.children = {name: xr.DataTree() for name in contents}
    for name, child in parent.children.items():
        vars(child)["contents"] = contents[name]
        child.__class__ = _UnfilledNode


def _fill(node: xr.DataTree) -> None:
    with _filling:
        pending = object.__getattribute__(node, "__dict__")
        if (contents := pending.get("contents")) is None:  # it is filled, or this thread is filling it
            return
        dataset = contents() if callable(contents) else None
        del pending["contents"]
        if dataset is None:
            _add_children(node, contents)
        else:
            node.dataset = dataset
        node.__class__ = xr.DataTree


class _UnfilledNode(xr.DataTree):
    """Any use of it fills it, and turns it into a plain DataTree. If opening fails, the next use tries again."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        _fill(self)
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        _fill(self)
        xr.DataTree.__setattr__(self, name, value)
