"""The files of the demo, which come with lmv."""

from pathlib import Path

ROOT = Path(__file__).parents[2]


def shipped(name: str = "") -> Path:
    """`name` is a path from the root of the repository, which a wheel keeps under `lmv_demo`."""
    return (ROOT / "lmv_demo" if (ROOT / "lmv_demo").is_dir() else ROOT) / name
