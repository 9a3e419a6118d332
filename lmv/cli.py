"""The `lmv` command. Exit codes: 0 done, 1 some feeder failed, 2 bad catalog or usage."""

import io
import json
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from flows.launch import launch, require_extras
from flows.runtime.process import SHUTDOWN_S, collect_garbage_rarely, exit_after
from lmv import answers, console, views
from lmv.options import CATALOG, CatalogFile, DaskAddress, EngineName, Feeders, Verbose, WorkerCount
from lmv.progress import ProgressWatcher, progress_bars
from models.errors import LmvError, Unfinished, counted
from tasks.commands.demo import write_demo
from tasks.commands.inspection import inspect
from tasks.commands.jobs import cause
from tasks.commands.plan import Planner, Selection, as_stored
from tasks.commands.start.folder import refuse_taken, write_study
from tasks.inputs.catalog.contents import DEFAULT_CATALOG
from tasks.inputs.catalog.json_schema import SCHEMA_FILE, SCHEMA_LINE, schema_text, schema_warnings
from tasks.inputs.catalog.loader import load_catalog, read_catalog
from tasks.inputs.remote.addresses import refuse_address
from tasks.report.page_file import page_state
from tasks.store.cache_keys import installed
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT, STAGES

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    more: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="[--from FILE...]")] = None,
    sources: Annotated[
        list[str] | None,
        typer.Option("--from", metavar="FILE...", help="Your networks or table of assets, and series; or folders."),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="Of the feeders, such as America/Chicago.")
    ] = None,
) -> None:
    """Start a study: the demo, or a catalog for your own files with a comment on each guess."""
    refuse_address(folder, "`lmv init`")
    then = f"cd {shlex.quote(str(folder))} && lmv run"
    if not sources:
        if more or timezone:
            raise LmvError("Files and --timezone are for a study of your own. Write `lmv init DIR --from FILE...`.")
        write_demo(folder)
        console.say(f"Wrote the demo study, with synthetic data. Next: {then}")
        return
    if folder.is_file():
        raise LmvError(f"{folder} is a file. Name the new study's folder first: `lmv init DIR --from FILE...`.")
    refuse_taken(folder, DEFAULT_CATALOG)
    from tasks.commands.start.own_files import draft_catalog

    draft = draft_catalog(folder, [*sources, *(more or [])], timezone)
    write_study(folder, draft.text(), draft.files)
    console.say(f"Wrote {folder / DEFAULT_CATALOG}, with these guesses:")
    for guess in draft.guesses():
        console.say(f"  {guess}")
    console.warn([f"Not used: {note}" for note in draft.unused])
    check(catalog=folder)
    console.say(f"Correct the guesses, and add your costs where the catalog asks for them. Next: {then}")


@app.command()
def schema(
    catalog: CatalogFile = CATALOG,
    write: Annotated[bool, typer.Option("--write", help=f"Save it beside the catalog, as {SCHEMA_FILE}.")] = False,
) -> None:
    """Print the catalog's JSON schema, with which an editor completes and checks it."""
    if write:
        refuse_address(catalog, "`lmv schema --write`")
        path = (catalog if catalog.is_dir() else catalog.parent) / SCHEMA_FILE
        path.write_text(schema_text(), encoding="utf-8")
        console.say(f"Wrote {path}. An editor finds it if the catalog's first line is:\n{SCHEMA_LINE}")
    else:
        sys.stdout.write(schema_text())


@app.command()
def check(catalog: CatalogFile = CATALOG) -> None:
    """Read every input and list all problems. Solves nothing."""
    study = read_catalog(catalog)
    from tasks.commands.check import check_catalog

    with progress_bars() as bars:
        bar = bars.add_task("networks", total=len(study.entries))
        checked = check_catalog(study, lambda: bars.advance(bar))
    for dataset, account in checked.datasets.items():
        console.say(f"datasets.{dataset}: {account}", "dim")
    views.show_contents(checked.feeders, [entry.name for entry in study.entries if entry.batched])
    console.warn(checked.warnings + schema_warnings(study.path))
    if checked.problems:
        raise LmvError(*checked.problems)
    console.say(f"No problems in {counted(len(checked.feeders), 'feeder')}.")


@app.command()
def preview(
    dataset: Annotated[str, typer.Argument(metavar="DATASET")],
    catalog: CatalogFile = CATALOG,
    explain: Annotated[
        bool, typer.Option("--explain", help="Say how each file was read, in place of the values.")
    ] = False,
) -> None:
    """Print a series as it was read: CSV, UTC, hour beginning."""
    study = read_catalog(catalog)
    from tasks.commands.preview import explanation, preview_csv

    if explain:
        console.warn(explanation(study, dataset, console.say))
        return
    text, notes = preview_csv(study, dataset)
    console.warn(notes, stderr=True)
    sys.stdout.write(text)


@app.command(epilog=f"Stages, in order: {', '.join(STAGES)}, {REPORT}.")
def run(
    catalog: CatalogFile = CATALOG,
    feeder: Feeders = None,
    from_stage: Annotated[
        str | None, typer.Option("--from", metavar="STAGE", help="Run this stage and all after it, even if fresh.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="STAGE", help="Stop after this stage.")] = None,
    only: Annotated[str | None, typer.Option(metavar="STAGE", help="Run this stage alone, even if fresh.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Run fresh stages too.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would run and why, and change nothing.")] = False,
    engine: EngineName = None,
    workers: WorkerCount = None,
    dask: DaskAddress = None,
    verbose: Verbose = False,
) -> None:
    """Run what is missing or stale."""
    selection = Selection(tuple(feeder or ()), from_stage, until, only, force)
    study = load_catalog(catalog, engine)
    console.warn(study.warnings)
    if dry_run:
        planner = Planner(study, selection)
        views.show_plans(planner.plans(planner.statuses()))
        return
    with progress_bars() as bars:
        outcome = launch(study, selection, ProgressWatcher(bars), workers, dask, verbose)
    views.show_outcome(outcome)
    raise typer.Exit(1 if outcome.failed else 0)


@app.command()
def sensitivity(
    catalog: CatalogFile = CATALOG,
    feeder: Feeders = None,
    engine: EngineName = None,
    workers: WorkerCount = None,
    dask: DaskAddress = None,
    verbose: Verbose = False,
) -> None:
    """Solve each plan again with its costs, load and availability moved, and find where the verdict turns."""
    study, selection = load_catalog(catalog, engine), Selection(tuple(feeder or ()), until="sensitivity")
    console.warn(study.warnings)
    with progress_bars() as bars:
        outcome = launch(study, selection, ProgressWatcher(bars), workers, dask, verbose)
    views.show_outcome(outcome)
    views.show_sensitivity(outcome)
    raise typer.Exit(1 if outcome.failed else 0)


@app.command()
def status(
    catalog: CatalogFile = CATALOG,
    feeder: Feeders = None,
    engine: EngineName = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print {feeder: {stage: {state, why}}}.")] = False,
    deep: Annotated[bool, typer.Option("--deep", help="Read every byte of the results. Exits 1 on damage.")] = False,
) -> None:
    """Show which results are fresh, stale, failed or missing, and why."""
    planner = Planner(load_catalog(catalog, engine), Selection(tuple(feeder or ())))
    feeders = planner.selected(planner.statuses())
    feeders, damaged = inspect(planner.workspace, feeders) if deep else (feeders, [])
    pages = {stored.name: page_state(planner.workspace, stored) for stored in feeders}
    if as_json:
        states = {
            stored.name: {name: {"state": stage.state, "why": stage.why} for name, stage in stored.stages.items()}
            | {REPORT: {"state": pages[stored.name], "why": ""}}
            for stored in feeders
        }
        print(json.dumps(states, indent=1))
    else:
        views.show_status(feeders, pages)
        if deep:
            views.show_damage(damaged)
    raise typer.Exit(1 if damaged else 0)


@app.command(epilog="OLD and NEW are each an output folder, a manifest, a run from --list, or a date in UTC.")
def diff(
    old: Annotated[str | None, typer.Argument(metavar="[OLD]", help="By default, the run before the last.")] = None,
    new: Annotated[str | None, typer.Argument(metavar="[NEW]", help="By default, the last run.")] = None,
    catalog: CatalogFile = CATALOG,
    feeder: Feeders = None,
    over: Annotated[float, typer.Option(min=0, metavar="PERCENT", help="Only figures that moved by more.")] = 0.0,
    runs: Annotated[bool, typer.Option("--list", help="List the runs that are kept.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the changes as JSON.")] = False,
    exit_code: Annotated[bool, typer.Option("--exit-code", help="Exit with 1 if a result changed.")] = False,
) -> None:
    """Show the needs, verdicts and figures that changed between two runs, and why."""
    from lmv import diff_view
    from tasks.commands import diff as differ

    if runs:
        diff_view.show_runs(list(differ.listed_runs(catalog)), as_json)
        return
    changes = differ.diff(catalog, old, new, feeder or [], over / 100)
    diff_view.show_changes(changes, as_json)
    raise typer.Exit(1 if exit_code and changes.has_news else 0)


app.command()(answers.value)
app.command()(answers.connect)
app.command()(answers.export)


@app.command()
def verify(
    catalog: CatalogFile = CATALOG,
    feeder: Feeders = None,
    engine: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The engine to compare with.  [default: highs; native for its results]"),
    ] = None,
    hours: Annotated[int, typer.Option(min=1, metavar="N", help="Hours to solve again for each feeder.")] = 5,
) -> None:
    """Solve stored hours again on another engine and on pandapower. Exits 1 past tolerance."""
    workspace = Workspace(load_catalog(catalog, engine).output)
    feeders = as_stored(catalog, feeder)
    from tasks.commands.verify import verify_feeder

    differences, failed = [], []
    with progress_bars() as bars:
        for stored in bars.track(feeders, description="feeders"):
            try:
                differences += verify_feeder(workspace, stored, engine, hours)
            except LmvError as error:
                failed.append(f"{stored.name}: {cause(error)}")
    views.show_differences(differences)
    console.complain(failed)
    raise typer.Exit(1 if failed or not all(result.passes for result in differences) else 0)


@app.command()
def serve(
    catalog: CatalogFile = CATALOG,
    engine: EngineName = None,
    workers: WorkerCount = None,
    dask: DaskAddress = None,
    verbose: Verbose = False,
) -> None:
    """Run the study on the catalog's schedule, until stopped."""
    study = load_catalog(catalog, engine)
    require_extras(study.entries, dask)
    from flows.schedule import serve_study

    serve_study(study, workers, dask, verbose, console.say)


@app.command()
def deploy(
    pool: Annotated[str, typer.Option(metavar="NAME", help="The Prefect work pool that is to run it.")],
    catalog: CatalogFile = CATALOG,
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="The deployment's name in Prefect.")] = None,
    engine: EngineName = None,
    workers: WorkerCount = None,
    dask: DaskAddress = None,
) -> None:
    """Hand the study and its schedule to a Prefect work pool."""
    study = load_catalog(catalog, engine)
    from flows.schedule import deploy_study

    deployed = deploy_study(study, pool, name, workers, dask)
    when = study.study.schedule and f"on the schedule `{study.study.schedule}` ({study.study.timezone})"
    console.say(f"The pool {pool} runs {study.address} {when or 'only when asked, as it has no study.schedule'}.")
    console.say(f"To run it now: prefect deployment run {shlex.quote(deployed)}")


def main() -> None:
    collect_garbage_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the console cannot show must not end a run
        sys.stdout.reconfigure(errors="backslashreplace")
    code = 0
    try:
        app()
    except SystemExit as ended:
        code = int(ended.code or 0)
    except LmvError as error:
        console.complain(error.problems)
        code = 1 if isinstance(error, Unfinished) else 2
    except OSError as error:
        console.complain([cause(error)])
        code = 1
    exit_after(SHUTDOWN_S, code)
    sys.exit(code)
