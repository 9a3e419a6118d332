"""The `lmv` command. Exit codes: 0 done, 1 some feeder failed, 2 bad catalog or usage."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from flows.launch import launch
from flows.plan import Selection
from lmv import console
from lmv.progress import ProgressWatcher, progress_bars
from models.engines import ENGINES
from models.errors import LmvError, counted
from tasks.catalog.loader import DEFAULT_CATALOG, load_catalog, read_catalog
from tasks.demo import write_demo
from tasks.jobs import cause
from tasks.recipes import installed
from tasks.stages import ORDER

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CatalogFile = Annotated[Path, typer.Option("--catalog", "-c", metavar="FILE", help="The study's catalog.")]
Feeders = Annotated[
    list[str] | None, typer.Option("--feeder", metavar="GLOB", help="Only these feeders; may be repeated.")
]
EngineName = Annotated[
    str | None, typer.Option(metavar="NAME", help=f"One of {', '.join(ENGINES)}; overrides the catalog.")
]
WorkerCount = Annotated[int | None, typer.Option(min=1, metavar="N", help="Processes to use.  [default: all cores]")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Show Prefect's log.")]
CATALOG = Path(DEFAULT_CATALOG)


def _show_version(asked: bool) -> None:
    if asked:
        console.say(f"lmv {installed('lmv')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Price the relief that distributed energy resources give an overloaded feeder, by node and hour."""


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write the demo study, ready to run and to edit."""
    write_demo(folder)
    console.say(f"Wrote the demo study, with synthetic data. Next: cd {shlex.quote(str(folder))} && lmv run")


@app.command()
def check(catalog: CatalogFile = CATALOG) -> None:
    """Read every input and list all problems. Solves nothing."""
    study = read_catalog(catalog)
    from tasks.check import check_catalog

    with progress_bars() as bars:
        bar = bars.add_task("networks", total=len(study.entries))
        checked = check_catalog(study, lambda: bars.advance(bar))
    for feeder, contents in checked.feeders.items():
        console.say(f"{feeder}: {contents}")
    console.warn(checked.warnings)
    if checked.problems:
        raise LmvError(*checked.problems)
    console.say(f"No problems in {counted(len(checked.feeders), 'feeder')}.")


@app.command(epilog=f"Stages, in order: {', '.join(ORDER)}.")
def run(
    catalog: CatalogFile = CATALOG,
    feeder: Feeders = None,
    from_stage: Annotated[
        str | None, typer.Option("--from", metavar="STAGE", help="Run this stage and all after it, even if fresh.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="STAGE", help="Stop after this stage.")] = None,
    only: Annotated[str | None, typer.Option(metavar="STAGE", help="Run this stage alone, even if fresh.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Run fresh stages too.")] = False,
    engine: EngineName = None,
    workers: WorkerCount = None,
    verbose: Verbose = False,
) -> None:
    """Run what is missing or stale."""
    selection = Selection(tuple(feeder or ()), from_stage, until, only, force)
    study = load_catalog(catalog, engine)
    with ProgressWatcher() as watcher:
        outcome = launch(study, selection, watcher, workers, verbose)
    console.show_outcome(outcome)
    raise typer.Exit(1 if outcome.failed else 0)


def main() -> None:
    try:
        app()
    except LmvError as error:
        console.complain(error.problems)
        sys.exit(2)
    except OSError as error:
        console.complain([cause(error)])
        sys.exit(1)
