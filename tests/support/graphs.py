"""The graph of a run, as Prefect's UI gets it."""

from itertools import pairwise

import httpx

from tasks.study.stages import ORDER
from tests.support.processes import wait_for


def flow_runs(url, study):
    """The latest first."""
    runs = httpx.post(f"{url}/flow_runs/filter", json={"sort": "START_TIME_DESC"}).json()
    return [run for run in runs if run["parameters"].get("catalog") == str(study.catalog)]


def edges(url, study, last="report hot"):
    """Pairs of task names. The server records tasks a little after they end."""

    def recorded():
        nodes = dict(httpx.get(f"{url}/flow_runs/{flow_runs(url, study)[0]['id']}/graph-v2").json()["nodes"])
        return any(node["label"].endswith(last) for node in nodes.values()) and nodes

    nodes = wait_for(recorded, seconds=30)
    return {(nodes[parent["id"]]["label"], node["label"]) for node in nodes.values() for parent in node["parents"]}


def assert_chain(found, feeder):
    """Each stage of the table leads to the next, and to no other."""
    between = {(one.split()[0], other.split()[0]) for one, other in found if other.split()[1].rstrip(",") == feeder}
    assert {pair for pair in between if pair[0] != pair[1]} == set(pairwise(ORDER))
