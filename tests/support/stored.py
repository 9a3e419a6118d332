"""The studies that earlier releases stored, and stores with wrong numbers."""

import zipfile

from tasks.store.commit import publish
from tasks.store.reader import open_store
from tasks.store.writer import Draft
from tasks.study.cubes import Layout, Variable
from tests.support.studies import ROOT, Study


def unpacked(name, folder):
    with zipfile.ZipFile(ROOT / f"tests/stored/{name}.zip") as archive:
        archive.extractall(folder)
    return Study(folder)


def store_scaled(path, name, factor, scratch):
    """Replace a store by one that is undamaged, but has a wrong variable."""
    cube = open_store(path).load()
    variables = {
        key: Variable(array.dims, array.units, array.long_name, str(array.dtype)) for key, array in cube.items()
    }
    draft = Draft(scratch / "draft.zarr", Layout(dict(cube.coords.variables), variables))
    for key, array in cube.items():
        draft.arrays[key][:] = factor * array if key == name else array
    draft.commit(cube.attrs)
    publish(draft.path, path)
