"""A whole run in this process: the real plan, stages, stores and report, with each task called on the spot."""

import shutil
from concurrent.futures import Future
from contextlib import chdir
from unittest.mock import patch

from prefect import Task, unmapped
from prefect.exceptions import UpstreamTaskError
from typer.testing import CliRunner

from flows.fleet import study_fleet
from flows.runtime.workers import Workers
from lmv.cli import app
from tasks.commands.jobs import perform
from tasks.commands.plan import Planner, Selection
from tasks.commands.run import Watcher, open_run
from tasks.inputs.catalog.loader import load_catalog
from tasks.store.freshness import State
from tests.support.studies import ROOT, Study


class _Done(Future):
    def wait(self):
        pass


def _submit(task, *arguments, wait_for=()):
    done = _Done()
    try:
        if any(future.exception() for future in wait_for):
            raise UpstreamTaskError
        done.set_result(task.fn(*arguments))
    except Exception as error:
        done.set_exception(error)
    return done


def _map(task, *arguments):
    *fixed, items = (value.value if isinstance(value, unmapped) else value for value in arguments)
    if isinstance(items, _Done) and items.exception():
        raise UpstreamTaskError
    return [_submit(task, *fixed, item) for item in (items.result() if isinstance(items, _Done) else items)]


class ThisProcess(Workers):
    """One worker, which lists the name and the arguments of each function that it is asked for."""

    def __init__(self):
        super().__init__(1)
        self.calls, self.feeders_at_once = [], 1

    def call(self, worker, function, *arguments):
        self.calls.append((function, *arguments))
        return perform(function, *arguments)

    def warm_up(self, count, for_models):
        pass

    def close(self):
        pass


def run(study, watcher=None, workers=None, **selection):
    with open_run(load_catalog(study.catalog), Selection(**selection), watcher or Watcher()) as opened:
        if opened.has_work:
            with patch.multiple(Task, submit=_submit, map=_map):
                study_fleet(opened, workers or ThisProcess())
        return opened.conclude()


def not_fresh(study):
    """By feeder, the first stage that is not fresh, with its state and the reason."""
    feeders = Planner(load_catalog(study.catalog), Selection()).statuses()
    found = {
        feeder.name: [
            f"{name}: {one.state}, {one.why}" for name, one in feeder.stages.items() if one.state != State.FRESH
        ]
        for feeder in feeders
    }
    return {name: stages[0] for name, stages in found.items() if stages}


def small_study(folder, case="north"):
    """Four hours of a synthetic feeder with two lines, with the files of a case laid over it."""
    for name in dict.fromkeys(("north", case)):
        shutil.copytree(ROOT / "tests/tasks/store/cases" / name, folder, dirs_exist_ok=True)
    return Study(folder)


def edit(study, file, old, new):
    text = (study.folder / file).read_text()
    assert old in text
    (study.folder / file).write_text(text.replace(old, new))


def command(study, *arguments, code=0):
    """What a command other than `run` printed. Any error that it does not handle is raised."""
    with chdir(study.folder):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done.output
