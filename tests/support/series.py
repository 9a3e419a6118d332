from pathlib import Path

from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.paths import matching_files
from tasks.inputs.catalog.schema import Dataset, Study
from tasks.inputs.datasets import hours_of, provider


def fetch(path, study=None, metered=False, **settings):
    """A dataset as `lmv preview` reads it, and its units."""
    study = Study(**study or {})
    sources = {"data": Source("data", Dataset(path=str(path), **settings), matching_files(Path(), str(path)))}
    return provider(study, sources, hours_of(study, sources, ("data",) * metered)).fetch("data", metered)


def align(path, **settings):
    return fetch(path, **settings)[0]


def read(path, **settings):
    return align(path, **settings).values["value"]
