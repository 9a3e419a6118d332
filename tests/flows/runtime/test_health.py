"""A real Prefect server that stops in mid-run."""

import json
import signal
import subprocess
import sys
import time

import psutil
import pytest

from tests.support.processes import assert_all_gone, drafting, wait_for

PROGRAM = "import lmv; print(lmv.run(feeders='hot', workers=1).status.tolist())"


def test_a_run_finishes_and_its_program_ends_when_the_server_is_killed(study, undisturbed):
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM], cwd=study.folder, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as run:
        try:
            wait_for(drafting(study, "scan"), run, seconds=300)
            (server,) = (
                one for one in psutil.Process(run.pid).children(True) if "server_process" in str(one.cmdline())
            )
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


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_a_run_stops_in_good_order_with_the_program_that_began_it(study, on_server, sent):
    program = f"import signal; signal.signal(2, signal.default_int_handler); {PROGRAM}"  # a background job ignores it
    with subprocess.Popen([sys.executable, "-c", program], cwd=study.folder, stderr=subprocess.DEVNULL) as run:
        wait_for(drafting(study, "scan"), run, seconds=300)
        children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(sent)
    assert_all_gone(children)
    (manifest,) = study.results.glob("manifests/*")
    assert json.loads(manifest.read_text())["outcome"] == "interrupted"
