"""Our libraries make a million objects that last as long as the process. Searching them for cycles costs seconds."""

import atexit
import gc


def collect_less() -> None:
    """For processes that are ours alone."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
