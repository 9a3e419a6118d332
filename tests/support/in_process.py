"""A whole run in this process: the real plan, stages, stores and report, with each task called on the spot."""

import shutil
from concurrent.futures import Future
from contextlib import chdir

from typer.testing import CliRunner

from flows.feeder import study_fleet
from flows.plan import Planner, Selection
from flows.run import Watcher, open_run
from flows.runtime.fleet import Fleet
from flows.runtime.runner import Runner
from lmv.cli import app
from tasks.inputs.catalog.loader import load_catalog
from tasks.store.freshness import State
from tests.support.studies import ROOT, Study


class _Done(Future):
    def wait(self):
        pass


class _AtOnce:
    def submit(self, task, parameters, wait_for):
        done = _Done()
        try:
            done.set_result(task.fn(**parameters))
        except Exception as error:
            done.set_exception(error)
        return done


def run(study, watcher=None, **selection):
    with open_run(load_catalog(study.catalog), Selection(**selection), watcher or Watcher()) as opened:
        if opened.has_work:
            study_fleet(Fleet(opened, Runner(_AtOnce(), 1, lambda: None)))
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
