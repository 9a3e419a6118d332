"""The method, as Prefect runs it.

Each line submits a stage's tasks and gives the futures that the next line's tasks wait for. A stage that is fresh, or
was not asked for, hands on the futures that it was given. Prefect starts no task whose upstream task has failed.
"""

from prefect import unmapped

from flows.steps import FeederRun, Futures, compute_block, draw_page, finish_stage, named, plan_blocks, run_stage


def study_feeder(feeder: FeederRun, ingested: Futures) -> None:
    done = submit(feeder, "scan", ingested)  # Opt1: the overloads of every hour, without DER
    hosted = map_blocks(feeder, "hosting", done)  # if it is set: the room to connect, over blocks of hours
    hosted = [future for future in hosted if future not in done]
    if not feeder.needs_cost(scanned=done):
        done = submit(feeder, "design", done)  # with a table of equipment: the cheapest wires
        done = submit(feeder, "mcc", done)  # the wires cost, spread over those overloads
        done = map_blocks(feeder, "price", done)  # Opt2, over blocks of hours: the LMVs
        done = map_blocks(feeder, "procure", done)  # Opt3, over blocks of hours: the DER that clears the overloads
        done = map_blocks(feeder, "value", done)  # real resources, zones and later years, piece by piece
        done = submit(feeder, "decide", done)  # the least-cost plan of DER and wires
        done = map_blocks(feeder, "sensitivity", done)  # on request: that plan again, with each input moved
    feeder.track("report", [draw_page.submit(feeder, wait_for=done + hosted)])


def submit(feeder: FeederRun, stage: str, upstream: Futures) -> Futures:
    """Submit a whole stage as one task."""
    if stage not in feeder.job.stages:
        return upstream
    return feeder.track(stage, [named(run_stage, stage).submit(feeder, stage, wait_for=upstream)])


def map_blocks(feeder: FeederRun, stage: str, upstream: Futures) -> Futures:
    """Submit a task that lists the stage's blocks, map another over that list, and submit one that joins them."""
    if stage not in feeder.job.stages:
        return upstream
    (blocks,) = feeder.track(stage, [named(plan_blocks, stage).submit(feeder, stage, wait_for=upstream)])
    computed = named(compute_block, f"{stage} block").map(unmapped(feeder), unmapped(stage), blocks)
    finished = named(finish_stage, f"{stage} finish").submit(feeder, stage, wait_for=list(computed) or [blocks])
    return feeder.track(stage, [*computed, finished])[-1:]
