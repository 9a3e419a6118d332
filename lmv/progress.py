"""Progress bars in a terminal, and a line for each stage in a log."""

from threading import Lock
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from lmv.console import plain
from tasks.commands.plan import FeederPlan
from tasks.commands.run import Watcher


def progress_bars() -> Progress:
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


class ProgressWatcher(Watcher):
    def __init__(self) -> None:
        self._bars, self._lock = progress_bars(), Lock()
        self._whole = self._bars.add_task("starting", total=None)
        self._active: dict[str, TaskID] = {}
        self._reasons: dict[str, dict[str, str]] = {}
        self._ended: set[tuple[str, str]] = set()

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *error: Any) -> None:
        if not self._bars.disable:
            self._bars.stop()

    def planned(self, plans: list[FeederPlan]) -> None:
        self._reasons = {plan.status.name: dict(plan.steps) for plan in plans}
        self._bars.update(
            self._whole, description="stages", total=len(self._ended) + sum(len(plan.steps) for plan in plans)
        )

    def working(self, feeder: str, stage: str, done: int, blocks: int) -> None:
        with self._lock:
            if feeder not in self._active:
                self._active[feeder] = self._bars.add_task(plain(f"  {feeder}: {stage}").plain, total=None)
                reason = self._reasons.get(feeder, {}).get(stage, "")
                if self._bars.disable or reason.startswith("stale"):
                    self._bars.console.print(plain(f"{feeder}: {stage} ({reason})", "dim"), soft_wrap=True)
            if done:
                self._bars.update(self._active[feeder], completed=done, total=blocks)

    def progressed(self, feeder: str, stage: str, text: str) -> None:
        line = plain(f"{feeder}: {stage}: {text}", "dim")
        with self._lock:
            if self._bars.disable:
                self._bars.console.print(line, soft_wrap=True)
            elif feeder in self._active:
                self._bars.update(self._active[feeder], description=f"  {line.plain}")

    def ended(self, feeder: str, stage: str) -> None:
        with self._lock:
            if feeder in self._active:
                self._bars.remove_task(self._active.pop(feeder))
            self._ended.add((feeder, stage))
            self._bars.update(self._whole, completed=len(self._ended))
