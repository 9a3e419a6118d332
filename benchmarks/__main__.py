"""Prints each benchmark as a row of a Markdown table: python -m benchmarks [NAME]..."""

import os
import sys
import tempfile
from importlib import import_module

import psutil

BENCHMARKS = {
    "flow": "power_flow.against_power_grid_model",
    "highest": "power_flow.highest_root_voltage",
    "scan": "power_flow.against_pandapower",
    "lmv": "power_flow.all_lmvs",
    "phases": "phases.against_opendss",
    "evaluate": "phases.through_evaluate",
    "ieee8500": "phases.ieee_8500_through_every_stage",
    "opt3": "procurement.against_the_full_model",
    "paper": "procurement.against_the_papers_way",
    "plan": "plan.ten_years_of_a_real_feeder",
    "disco": "design.against_disco",
    "design": "design.against_the_scan",
    "options": "plan.many_options",
    "battery": "resources.against_the_linear_program",
    "hosting": "hosting.against_bisection",
    "meters": "meters.in_long_form",
    "commands": "features.every_command",
    "decade": "features.ten_years",
    "demo": "studies.against_an_empty_flow",
    "further": "fleets.against_memory",
    "fleet": "fleets.on_two_cores",
    "thousands": "fleets.thousands",
    "large": "studies.one_large_feeder",
    "outages": "outages.against_the_intact_study",
    "many_outages": "outages.ten_times_as_many",
    "utility": "utility.from_its_forecast",
    "rows": "utility.ten_times_the_rows",
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
MOST_STOLEN_PERCENT = 10


def main(names: list[str]) -> None:
    if not set(names) <= BENCHMARKS.keys():
        sys.exit(f"Name any of {', '.join(BENCHMARKS)}, or none for all.")
    with tempfile.TemporaryDirectory() as home:
        os.environ.update(ONE_THREAD, PREFECT_HOME=home)  # before numpy and Prefect are imported
        for name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE"):
            os.environ.pop(name, None)
        print("| Name | Work | Against | `lmv` | The other | Ratio | Target |\n" + "| --- " * 7 + "|")
        for name in names or BENCHMARKS:
            module, function = BENCHMARKS[name].split(".")
            psutil.cpu_times_percent()
            for row in getattr(import_module(f"benchmarks.{module}"), function)():
                print("|", " | ".join([name, *row[:-1]]) + ("" if row.met else ", **missed**"), "|", flush=True)
            if (stolen := getattr(psutil.cpu_times_percent(), "steal", 0)) > MOST_STOLEN_PERCENT:
                print(f"warning: The host took {stolen:.0f}% of the processors. Run {name} again.", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
