"""The method, as Prefect runs it.

Each line submits a stage's tasks and gives the future that the next line waits for. A stage that is fresh, or was not
asked for, hands on the future that it was given. A feeder that fails goes no further, and the others go on.
"""

from flows.runtime.chain import Chain
from flows.runtime.fleet import Fleet


def study_fleet(fleet: Fleet) -> None:
    ingested = fleet.ingest()  # each network with its loads; every island of it is a feeder
    fleet.each_feeder(study_feeder, after=ingested)
    fleet.in_batches()  # assets with no model take the same stages in memory, many to a task


def study_feeder(feeder: Chain) -> None:
    done = feeder.ingested
    done = feeder.submit("scan", after=done)  # Opt1: the overloads of every hour, without DER
    done = feeder.submit("mcc", after=done)  # the wires cost, spread over those overloads
    done = feeder.map("price", after=done)  # Opt2, over blocks of hours: the LMVs
    done = feeder.map("procure", after=done)  # Opt3, over blocks of hours: the DER that clears the overloads
    done = feeder.map("value", after=done)  # real resources, zones and later years, piece by piece
    done = feeder.submit("decide", after=done)  # the least-cost real DER, against the value of deferral
    feeder.report(after=done)
