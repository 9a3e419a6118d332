"""Whatever was edited, and whichever runs were cut short or failed, an ordinary run ends as one from scratch does.

For a longer search, set LMV_RANDOM_EDITS to a seed and a number of rounds, such as `7:200`.
"""

import os
import random
import shutil
import warnings
from contextlib import suppress

import xarray as xr

import lmv
from tasks.commands.run import Watcher
from tasks.report.page_file import page_tables
from tasks.study.stages import ORDER
from tests.support.in_process import run, small_study
from tests.support.studies import Study

SEED, ROUNDS = map(int, os.environ.get("LMV_RANDOM_EDITS", "1:3").split(":"))
WINTER, SPRING = {"months": [1], "ampacity_a": {"trunk": 190}}, {"months": [2], "ampacity_a": {"trunk": 220}}
SETTINGS = {
    "study/timezone": [None, "America/Chicago"],
    "study/currency": [None, "EUR"],
    "datasets/load/column": ["load", "flat"],
    "datasets/load/path": ["hours.csv", "other_hours.csv"],
    "feeders/north/network/lines": ["lines.csv", "other_lines.csv"],
    "feeders/north/ampacity_a": [None, {"line:0": 180, "trunk": 250}, {"trunk": 250, "line:0": 180}],
    "feeders/north/seasons": [None, {"a": WINTER, "b": SPRING}, {"b": SPRING, "a": WINTER}],
    "feeders/north/load/growth": [None, 0.2],
    "feeders/north/root_voltage": [None, 1.0],
    "feeders/north/project": [{"cost": 400000}, {"cost": 900000}, {}, None],
    "feeders/north/unit_costs": [None, {}, {"line_per_km": 1e5}],
    "feeders/north/annualization": [None, 0.1],
    "feeders/north/price": [40, 90, "price"],
    "feeders/north/lmv_hours": [None, "all"],
    "feeders/north/scenarios": [None, {"a": {"nodes": "loads"}}, {"a": {"nodes": "loads", "limits": {}}}],
    "feeders/north/resources": [None, {"pv": {"profile": "flat"}}],
    "feeders/north/zones": [None, 2],
    "feeder_values": [None, "values.csv"],
}
TEXTS = {  # by file: a text in it, and what may stand there instead
    "hours.csv": ("0.9,", "0.7,"),
    "other_hours.csv": ("0.6,", "0.95,"),
    "lines.csv": ("200,spur", "100,spur"),
    "loads.csv": ("2600", "2900"),
    "price.csv": (",55", ",75"),
    "values.csv": ("0.12", "0.18"),
}
BREAKS = {"hours.csv": "0.3,", "loads.csv": "2200", "price.csv": ",50"}


def build(folder):
    study = small_study(folder, "order-of-seasons")
    hours = ["2023-01-31 22:00", "2023-01-31 23:00", "2023-02-01 00:00", "2023-02-01 01:00"]
    for name, header, cells in (
        ("hours.csv", "load,flat", ["0.3,1", "0.9,1", "1.0,1", "0.6,1"]),
        ("other_hours.csv", "load,flat", ["0.3,1", "0.9,1", "1.0,1", "0.6,1"]),
        ("price.csv", "price", ["45", "50", "55", "60"]),
    ):
        (folder / name).write_text(f"time,{header}\n" + "".join(map("{},{}\n".format, hours, cells)))
    shutil.copy(folder / "lines.csv", folder / "other_lines.csv")
    (folder / "values.csv").write_text("feeder,annualization\nnorth,0.12\n")
    study.set("study", {"start": hours[0], "end": hours[-1]})
    study.set("datasets/flat", {"path": "hours.csv", "column": "flat"})
    study.set("datasets/price", {"path": "price.csv", "column": "price"})
    study.set("feeders/north/price", "price")
    return study


def edit(study, chance):
    if chance.random() < 0.7:
        key = chance.choice(list(SETTINGS))
        study.set(key, value := chance.choice(SETTINGS[key]))
        return key, value
    path = study.folder / chance.choice(list(TEXTS))
    (one, other), text, stat = TEXTS[path.name], path.read_text(), path.stat()
    path.write_text(text.replace(one, other) if one in text else text.replace(other, one))
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))  # as `cp -p` and `rsync -t` leave it
    return path.name


class Interrupter(Watcher):
    def __init__(self, stage):
        self.stage = stage

    def working(self, feeder, stage, done, blocks):
        if stage == self.stage:
            raise KeyboardInterrupt


def mishap(study, chance):
    kind, stage = chance.choice(["until", "until", "only", "broken", "interrupted", "cut"]), chance.choice(ORDER[:-1])
    if kind == "broken":
        text = (path := study.folder / chance.choice(list(BREAKS))).read_text()
        path.write_text(text.replace(BREAKS[path.name], "x,x"))
        run(study)
        path.write_text(text)
    elif kind == "interrupted":
        with suppress(KeyboardInterrupt):
            run(study, Interrupter(stage))
    elif kind == "cut":
        for chunk in chance.sample(chunks := sorted(study.results.glob("north/*.zarr/*/c.*")), min(1, len(chunks))):
            os.truncate(chunk, chunk.stat().st_size // 2)
    else:
        with suppress(lmv.LmvError):  # --only refuses if an earlier stage is not fresh
            run(study, **{kind: stage})
    return kind, stage


def visible(study):
    """All that a reader gets."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmv.LmvWarning)
        cubes = {name: cube.to_dataset().load() for name, cube in lmv.open_results(study.results)["north"].items()}
    tables = [(study.results / name).read_text() for name in ("summary.csv", "needs.csv")]
    return cubes, [*tables, page_tables(study.results / "report_files/north.html")]


def test_an_ordinary_run_ends_as_one_from_scratch(tmp_path):
    study, chance, story = build(tmp_path / "kept/study"), random.Random(SEED), []
    run(study)
    for number in range(ROUNDS):
        for _ in range(chance.randint(1, 2)):
            before = {path: path.read_bytes() for path in study.folder.glob("*.*")}
            story += [*(edit(study, chance) for _ in range(chance.randint(1, 3))), mishap(study, chance)]
            if chance.random() < 0.4:
                story.append("undone")
                for path, data in before.items():
                    path.write_bytes(data)
        fresh = tmp_path / str(number) / "study"
        scratch = Study(shutil.copytree(study.folder, fresh, ignore=shutil.ignore_patterns("results")))
        assert (run(study).failed, run(scratch).failed) == ({}, {}), story
        (cubes, tables), (right_cubes, right_tables) = visible(study), visible(scratch)
        assert (list(cubes), tables) == (list(right_cubes), right_tables), story
        for name, cube in cubes.items():
            xr.testing.assert_equal(cube, right_cubes[name])
        assert not run(study).ran, story
        story.append("checked")
