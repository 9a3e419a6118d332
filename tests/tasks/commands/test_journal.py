"""The log file of each run, and the pruning of old ones."""

import pytest

from tasks.commands.run import Watcher
from tests.support.in_process import run, small_study


def logs(study):
    return sorted((study.results / "logs").iterdir())


def test_the_log_has_each_stage_warning_and_failure(tmp_path):
    study = small_study(tmp_path)
    outcome = run(study, until="scan")
    (feeder,), text = outcome.feeders, outcome.log.read_text()
    assert [path.stem for path in (study.results / "manifests").iterdir()] == [outcome.log.stem]
    assert f"INFO    {feeder.name}: scan is to run (missing)" in text
    assert f"INFO    {feeder.name}: scan took" in text
    assert [f"WARNING {feeder.name}: {note}" in text for note in feeder.warnings] == [True] * len(feeder.warnings) != []
    (study.folder / "lines.csv").write_text('"a\nb"\n')
    outcome = run(study)
    lines = outcome.log.read_text().splitlines()
    assert any(f"ERROR   {feeder.name}: failed in ingest: " in line for line in lines)
    assert lines[-1].endswith(f"Resume with `{outcome.resume}`.")
    assert all(line[:4].isdigit() for line in lines)


def test_an_unexpected_error_leaves_its_traceback_but_no_password(tmp_path):
    class Faulty(Watcher):
        def planned(self, plans):
            raise KeyError("http://me:hunter" + "2@127.0.0.1/api")

    study = small_study(tmp_path)
    with pytest.raises(KeyError):
        run(study, Faulty())
    text = logs(study)[0].read_text()
    assert "ERROR   Stopped. Unexpected KeyError: 'http://127.0.0.1/api'" in text
    assert "in planned" in text
    assert "hunter2" not in text


def test_only_our_own_old_records_are_pruned_and_only_when_asked(tmp_path):
    study = small_study(tmp_path)
    first = [run(study, until="ingest").log for _ in range(3)]
    assert logs(study) == first
    theirs = [study.results / name for name in ("logs/2020 filing.log", "manifests/2020 filing.json")]
    for path in theirs:
        path.write_text("{}")
    study.set("study/keep_runs", 2)
    last = run(study, until="ingest")
    assert last.ran == {}
    for folder in ("logs", "manifests"):
        kept = sorted(path.stem for path in (study.results / folder).iterdir())
        assert kept == ["2020 filing", first[-1].stem, last.log.stem]
