"""The studies that earlier releases stored."""

import zipfile

from tests.support.studies import ROOT, Study


def unpacked(name, folder):
    with zipfile.ZipFile(ROOT / f"tests/stored/{name}.zip") as archive:
        archive.extractall(folder)
    return Study(folder)
