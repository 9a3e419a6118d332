"""A real Prefect server that stops in mid-run."""

import subprocess
import sys
import time

import psutil

from tests.support.processes import drafting, wait_for

PROGRAM = "import lmv; print(lmv.run(feeders='hot', workers=1).status.tolist())"


def test_a_run_finishes_and_its_program_ends_when_the_server_is_killed(study, undisturbed):
    """From Python, which is the harder case: the process is not ours to end."""
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM], cwd=study.folder, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as run:
        try:
            wait_for(drafting(study, "scan"), run, seconds=300)
            (server,) = (one for one in psutil.Process(run.pid).children() if "server_process" in str(one.cmdline()))
            server.kill()
            (manifest,) = wait_for(lambda: time.sleep(0.1) or list(study.results.glob("manifests/*")), run, 300)
            printed = run.communicate(timeout=60)[0]
        finally:
            run.kill()
    assert (run.returncode, printed.splitlines()[-1]) == (0, "['ok']"), printed
    assert "stopped answering, so its record of this run is incomplete" in printed
    assert "Traceback" not in printed
    study.assert_same_numbers(undisturbed, feeders=["hot"])
    assert "Done. Ran" in (study.results / "logs" / f"{manifest.stem}.log").read_text()
