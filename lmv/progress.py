"""Progress bars in a terminal, and a line for each stage in a log."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from lmv.console import plain
from tasks.commands.plan import FeederPlan
from tasks.commands.run import Watcher


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Yield bars that show only in a terminal, and vanish at the end."""
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:
        yield bars


class ProgressWatcher(Watcher):
    def __init__(self, bars: Progress) -> None:
        self._bars, self._whole, self._lock = bars, bars.add_task("starting", total=None), Lock()
        self._reasons: dict[tuple[str, str], str] = {}  # these three are by feeder and stage
        self._active: dict[tuple[str, str], TaskID] = {}
        self._ended: set[tuple[str, str]] = set()

    def planned(self, plans: list[FeederPlan]) -> None:
        self._reasons |= {(plan.status.name, stage): why for plan in plans for stage, why in plan.steps.items()}
        self._bars.update(self._whole, description="stages", total=len(self._reasons))

    def working(self, feeder: str, stage: str, done: int, blocks: int) -> None:
        with self._lock:
            if (feeder, stage) not in self._active:
                self._active[feeder, stage] = self._bars.add_task(plain(f"  {feeder}: {stage}").plain, total=None)
                reason = self._reasons.get((feeder, stage), "")
                if self._bars.disable or reason.startswith("stale"):
                    self._bars.console.print(plain(f"{feeder}: {stage} ({reason})", "dim"), soft_wrap=True)
            if done:
                self._bars.update(self._active[feeder, stage], completed=done, total=blocks)

    def progressed(self, feeder: str, stage: str, text: str) -> None:
        line = plain(f"{feeder}: {stage}: {text}", "dim")
        with self._lock:
            if self._bars.disable:
                self._bars.console.print(line, soft_wrap=True)
            elif (feeder, stage) in self._active:
                self._bars.update(self._active[feeder, stage], description=f"  {line.plain}")

    def ended(self, feeder: str, *stages: str) -> None:
        with self._lock:
            for step in self._reasons.keys() & {(feeder, stage) for stage in stages}:
                self._ended.add(step)
                if step in self._active:
                    self._bars.remove_task(self._active.pop(step))
            self._bars.update(self._whole, completed=len(self._ended))
