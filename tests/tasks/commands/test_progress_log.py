"""What a stage logs reaches the console and the run's log while the stage is still at work."""

import logging
from threading import Event

from lmv.progress import ProgressWatcher, progress_bars
from tasks.stages import mcc
from tests.support.in_process import run, small_study


def test_a_line_is_shown_before_its_stage_ends(tmp_path, monkeypatch, capsys):
    shown, describe = Event(), mcc.describe

    class Watcher(ProgressWatcher):
        def progressed(self, *line):
            super().progressed(*line)
            shown.set()

    def slow(context, result):
        logging.getLogger("lmv.plan").debug("not for the user")
        logging.getLogger("lmv.plan").info("round %d, gap %.0f%%", 1, 12)
        assert shown.wait(30)
        logging.getLogger("lmv.plan").info("round 2, gap 1%")
        return describe(context, result)

    monkeypatch.setattr(mcc, "describe", slow)
    with progress_bars() as bars:
        outcome = run(small_study(tmp_path), Watcher(bars), until="mcc")
    assert not outcome.failed
    for text in (capsys.readouterr().err, outcome.log.read_text()):
        assert text.count("north: mcc: round 1, gap 12%") == text.count("north: mcc: round 2, gap 1%") == 1
        assert "not for the user" not in text
