"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from models.solvers.choice import ENGINES
from tasks.inputs.catalog.contents import DEFAULT_CATALOG

CatalogFile = Annotated[Path, typer.Option("--catalog", "-c", metavar="FILE", help="The study's catalog.")]
Feeders = Annotated[
    list[str] | None, typer.Option("--feeder", metavar="GLOB", help="Only these feeders; may be repeated.")
]
EngineName = Annotated[
    str | None, typer.Option(metavar="NAME", help=f"One of {', '.join(ENGINES)}; overrides the catalog.")
]
WorkerCount = Annotated[int | None, typer.Option(min=1, metavar="N", help="Processes to use.  [default: all cores]")]
DaskAddress = Annotated[
    str | None, typer.Option(metavar="ADDRESS|local", help="Run on this Dask cluster, or start one.")
]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Show Prefect's log.")]
CATALOG = Path(DEFAULT_CATALOG)
