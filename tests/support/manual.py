"""Following a page of the manual as a reader would."""

import math
import os
import re
import subprocess
from pathlib import Path

from tests.support.studies import LMV, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each fenced block: its language, the rest of its first line, and its text."""
    return re.findall(r"^```(\w+)([^\n]*)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def block(page, language):
    return next(text for kind, _, text in blocks(page) if kind == language)


def _same_word(shown, printed):
    """A figure in thousands may be that of a search, which stops within 1% of the best."""
    if not all(re.fullmatch(r"\d{1,3}(,\d{3})+", word) for word in (shown, printed)):
        return shown == printed
    return math.isclose(int(shown.replace(",", "")), int(printed.replace(",", "")), rel_tol=0.01)


def _same_line(shown, printed):
    if shown[-1] == "…":
        shown, printed = shown[:-1], printed[: len(shown) - 1]
    return len(shown) == len(printed) and all(map(_same_word, shown, printed))


def assert_shown(shown, printed):
    """Every line that a page shows was printed, in that order. Spaces and rules may differ, and … cuts a line short."""
    lines = (line.split() for line in printed.splitlines())
    for words in filter(None, (line.strip("─").split() for line in shown.splitlines())):
        assert any(_same_line(words, line) for line in lines), f"{' '.join(words)!r} is not in:\n{printed}"


def follow(page, folder):
    """Save each block with a title, run each `sh` block, and hold each `text` block against what was printed."""
    env, printed = os.environ | {"PATH": f"{Path(LMV).parent}{os.pathsep}{os.environ['PATH']}"}, None
    for kind, options, text in blocks(page):
        if title := re.search(r'title="(.+?)"', options):
            with (folder / title[1]).open("a" if options.endswith("append") else "w") as file:
                file.write(text)
        elif kind == "sh":
            done = subprocess.run(
                ["bash", "-ec", f"{text}pwd"],
                cwd=folder,
                env=env,
                text=True,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
            assert done.returncode == 0, done.stdout
            printed, folder = done.stdout, Path(done.stdout.splitlines()[-1])
        elif kind == "text":
            assert_shown(text, printed)
    return folder
