import os
import subprocess
import sys

import pytest

from tests.support.studies import ROOT

pytest.importorskip("opendssdirect")

PROGRAM = """
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tasks.inputs.network.opendss.reader import read_opendss

os.environ["SET_BEFORE"] = "1"
read_opendss(Path("data/two_banks.dss"))
os.environ.update({f"SET_AFTER_{k}": "1" for k in range(2000)})
ThreadPoolExecutor().submit(read_opendss, Path("data/two_banks.dss")).result()
"""


def test_a_new_thread_reads_a_model_after_the_environment_has_grown():
    overwrite_freed_memory = os.environ | {"MALLOC_PERTURB_": "165"}
    assert subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, env=overwrite_freed_memory).returncode == 0
