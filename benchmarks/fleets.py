"""Whole first runs of many feeders: against the same in memory, on more cores, and by the thousand."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import lmv
from benchmarks import cases
from benchmarks.commands import LMV, Measured, measure, require_same_costs, summary
from benchmarks.measuring import Row, at_most, faster, require_same, seconds, timed
from benchmarks.synthetic import small_feeders, write_fleet, write_small_fleet
from tasks.inputs.network.tables import Net

FLEET, THOUSANDS = 200, 5000
FEW, FURTHER = 20, 100
MOST_FILES = 46


def _first_run(folder: Path, *flags: str, cores: int | None = None) -> tuple[Measured, list[dict[str, str]]]:
    shutil.rmtree(folder / "results", ignore_errors=True)
    run, rows = measure(folder, *LMV, "run", *flags, cores=cores), summary(folder)
    require_same("Overloaded feeders", sum(row["hours_overloaded"] != "0" for row in rows), len(rows) // 5)
    require_same("Pages", len(list(folder.glob("results/report_files/f*.html"))), len(rows))
    return run, rows


def _warm_up(folder: Path) -> None:
    """Compiles the kernels and sets up Prefect's database."""
    measure(folder, *LMV, "run", "--feeder", "f0002")


def _files(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def _der_cost(net: Net) -> float:
    year = cases.year()
    found = lmv.evaluate(net, load_shape=year.residential, price=year.lmp, project={"cost": 500_000}, until="decide")
    assert found.procurement is not None
    return float((found.procurement.p_cost + found.procurement.q_cost).sum())


def against_memory() -> Iterator[Row]:
    nets = small_feeders(FEW + FURTHER)
    with tempfile.TemporaryDirectory() as scratch:
        for count in (FEW, len(nets)):
            write_small_fleet(Path(scratch, str(count)), nets, count)
        _warm_up(small := Path(scratch, str(FEW)))
        few, _ = _first_run(small, "--workers", "1")
        more, rows = _first_run(Path(scratch, str(len(nets))), "--workers", "1")
        files = len(_files(small / "results/f0000")) + len(list(small.glob("results/[!f]*/**/f0000.*")))
    memory_s, costs = timed(lambda: [_der_cost(net) for net in nets[FEW:]], 2)
    require_same("DER costs", [float(row["der_cost"]) for row in rows[FEW:]], costs, rtol=1e-4)
    each_s = (more.seconds - few.seconds) / FURTHER
    yield at_most("Each further 88-node feeder, one worker", "the same in memory", each_s, memory_s / FURTHER, 3)
    work = "Files for a feeder with no need, its page included"
    yield Row(work, ours=str(files), target=f"at most {MOST_FILES}", met=files <= MOST_FILES)


def on_two_cores() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        write_fleet(folder := Path(scratch), FLEET)
        _warm_up(folder)
        (one, rows), (dask, dask_rows) = _first_run(folder, cores=1), _first_run(folder, "--dask", "local", cores=2)
        two, two_rows = _first_run(folder, cores=2)
        require_same_costs(rows, two_rows)
        require_same_costs(rows, dask_rows)
        yield faster(f"{FLEET} feeders on two cores", "one core", two.seconds, one.seconds, 1.8)
        yield at_most("The same on two Dask workers", "two local workers", dask.seconds, two.seconds, 1.2)
        sizes = [path.stat().st_size for path in _files(folder / "results")]
        yield Row("Their memory, all processes", ours=f"{two.peak_mb:,.0f} MB")
        yield Row("Their results", ours=f"{sum(sizes) / 1e6:.0f} MB in {len(sizes):,} files")
        yield Row("`lmv run` with nothing to do", ours=seconds(measure(folder, *LMV, "run").seconds))


def thousands() -> Iterator[Row]:
    nets = small_feeders(FLEET)
    with tempfile.TemporaryDirectory() as scratch:
        write_small_fleet(small := Path(scratch, "small"), nets, FLEET)
        write_small_fleet(large := Path(scratch, "large"), nets, THOUSANDS)
        _warm_up(small)
        (few, rows), (many, all_rows) = _first_run(small, cores=2), _first_run(large, cores=2)
        require_same_costs(rows * (THOUSANDS // FLEET), all_rows)
        work, mb = f"{THOUSANDS:,} feeders of 88 nodes", many.peak_mb
        yield at_most(f"Each of {work}", f"each of {FLEET}", many.seconds / THOUSANDS, few.seconds / FLEET, 1.1)
        yield Row(f"{work}, the whole command", ours=seconds(many.seconds))
        yield Row("Their memory, all processes", ours=f"{mb:,.0f} MB", target="under 2 GB", met=mb < 2000)
        yield Row("`lmv run` with nothing to do", ours=seconds(measure(large, *LMV, "run").seconds))
