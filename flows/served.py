"""What a run that `lmv serve` started prints. Each is a process of its own, whose output is the server's."""

import os
import sys
from datetime import UTC, datetime
from typing import Any

from flows.journal import CONTROL

SERVED = "LMV_SERVED"  # in the environment of those processes


def print_lines(first: str, *others: str) -> None:
    if os.environ.get(SERVED):
        lines = [f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {first}", *(f"  {line}" for line in others)]
        text = "\n".join(CONTROL.sub(" ", line) for line in lines)
        print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding), flush=True)


def print_crash(flow: Any, flow_run: Any, state: Any) -> None:
    """Prefect calls this even if the run was killed."""
    print_lines(f"Crashed. {state.message or ''} What was finished is stored, and the next run goes on from it.")
