"""A dataset as it was read, for `lmv preview`."""

from models.errors import LmvError, suggestion
from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.datasets import hours_of, provider
from tasks.report.summary import as_cell


def preview_csv(catalog: Catalog, name: str) -> tuple[str, list[str]]:
    """CSV by UTC hour beginning, and warnings. Only this dataset and the study need be in order."""
    if problems := [
        problem
        for problem in catalog.problems
        if problem.startswith(("study", f"datasets.{name}.", f"datasets.{name}:"))
    ]:
        raise LmvError(*problems)
    if name not in catalog.sources:
        raise LmvError(f"There is no dataset `{name}`. {suggestion(name, catalog.sources)}")
    sources, metered = {name: catalog.sources[name]}, catalog.metered
    laid, _ = provider(catalog.study, sources, hours_of(catalog.study, sources, metered)).fetch(name, name in metered)
    table = laid.values.rename(columns=as_cell).rename_axis("time")
    return table.to_csv(date_format="%Y-%m-%d %H:%M:%S", float_format="%.12g", lineterminator="\n"), laid.notes
