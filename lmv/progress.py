"""Progress bars in a terminal, and a line for each stage in a log."""

from threading import Lock
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from flows.plan import FeederPlan
from flows.run import Watcher
from lmv.console import plain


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
        self._done = 0

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *error: Any) -> None:
        if not self._bars.disable:
            self._bars.stop()

    def planned(self, plans: list[FeederPlan]) -> None:
        self._reasons = {plan.status.name: dict(plan.steps) for plan in plans}
        self._bars.update(self._whole, description="stages", total=self._done + sum(len(plan.steps) for plan in plans))

    def working(self, feeder: str, stage: str, done: int, blocks: int) -> None:
        with self._lock:
            if feeder not in self._active:
                self._active[feeder] = self._bars.add_task(plain(f"  {feeder}: {stage}").plain, total=None)
                reason = self._reasons.get(feeder, {}).get(stage, "")
                if self._bars.disable or reason.startswith("stale"):
                    self._bars.console.print(plain(f"{feeder}: {stage} ({reason})", "dim"), soft_wrap=True)
            if done:
                self._bars.update(self._active[feeder], completed=done, total=blocks)

    def ended(self, feeder: str, stage: str) -> None:
        with self._lock:
            if feeder in self._active:
                self._bars.remove_task(self._active.pop(feeder))
            self._done += 1
            self._bars.update(self._whole, completed=self._done)
