"""A dataset as it was read, for `lmv preview`."""

from collections.abc import Callable

from models.errors import LmvError, suggestion
from tasks.inputs.catalog.contents import Catalog, Source
from tasks.inputs.datasets import hours_of, provider, reading, uses_of
from tasks.inputs.series.alignment import Aligned
from tasks.inputs.series.explanation import in_full
from tasks.report.csv_table import as_cell


def _source(catalog: Catalog, name: str) -> Source:
    """Return the dataset of this name. Of the catalog, only it and the study need be in order."""
    concerning = ("study", f"datasets.{name}.", f"datasets.{name}:")
    if problems := [problem for problem in catalog.problems if problem.startswith(concerning)]:
        raise LmvError(*problems)
    if name not in catalog.sources:
        raise LmvError(f"There is no dataset `{name}`. {suggestion(name, catalog.sources)}")
    return catalog.sources[name]


def _aligned(catalog: Catalog, source: Source) -> Aligned:
    sources, metered = {source.name: source}, catalog.metered
    uses = uses_of(entry.settings for entry in catalog.entries if source.name in entry.sources)
    series = provider(catalog.study, sources, hours_of(catalog.study, sources, metered), uses)
    return series.fetch(source.name, source.name in metered)[0]


def preview_csv(catalog: Catalog, name: str) -> tuple[str, list[str]]:
    """Return the dataset as CSV, in UTC by hour beginning, and its warnings."""
    aligned = _aligned(catalog, _source(catalog, name))
    table = aligned.values.rename(columns=as_cell).rename_axis("time")
    return table.to_csv(date_format="%Y-%m-%d %H:%M:%S", float_format="%.12g", lineterminator="\n"), aligned.notes


def explanation(catalog: Catalog, name: str, say: Callable[[str], None]) -> list[str]:
    """Say how the files were read, even if they then do not fit the study, and return the warnings."""
    source, aligned = _source(catalog, name), None
    as_read = reading(source, catalog.study, name in catalog.metered)
    try:
        aligned = _aligned(catalog, source)
    finally:
        say("\n".join(in_full(as_read, source.spec, aligned)))
    return aligned.notes
