"""One resource at one node, from stored results, for `lmv value`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import yaml

from models.errors import LmvError, suggestion
from models.resources.valuation import best_response
from tasks.commands.work import stored_context
from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.valuation import KINDS, Resource
from tasks.inputs.references import find_bus
from tasks.report.tables import money
from tasks.stages.value.grid_prices import connected_prices
from tasks.stages.value.resources import priced_window, resource_model, sheddable, standby, worth
from tasks.stages.value.shares import Shares
from tasks.store.freshness import FeederStatus
from tasks.store.workspace import Workspace
from tasks.study.figures import MccFigures


@dataclass(frozen=True)
class Valued:
    figures: dict[str, Any]
    hourly: pd.DataFrame  # the priced hours
    warnings: list[str]


def chosen_resource(catalog: Catalog, feeder: FeederStatus, name: str, changes: list[str]) -> Resource:
    """A resource of the catalog, or a kind with its defaults, with each `KEY=VALUE` applied."""
    listed = feeder.entry.settings.resources
    if name not in listed and name not in KINDS:
        raise LmvError(f"There is no resource `{name}`. {suggestion(name, dict.fromkeys([*listed, *KINDS]))}")
    values = listed[name].model_dump(exclude_unset=True) if name in listed else {"kind": name}
    for change in changes:
        key, is_pair, text = change.partition("=")
        if not is_pair:
            raise LmvError(f"--set {change}: write it as KEY=VALUE, such as hours=2.")
        try:
            values[key.strip()] = text.strip() if key.strip() == "profile" else yaml.safe_load(text)
        except (yaml.YAMLError, ValueError):
            values[key.strip()] = text
    try:
        spec = validated(Resource, values)
    except LmvError as error:
        raise LmvError(*(f"{name}: {problem.removeprefix(': ')}" for problem in error.problems)) from None
    if spec.profile and spec.profile not in catalog.sources:
        raise LmvError(f"{name}: there is no dataset `{spec.profile}`. {suggestion(spec.profile, catalog.sources)}")
    return spec


def value_at(catalog: Catalog, feeder: FeederStatus, name: str, spec: Resource, node: str, kw: float) -> Valued:
    feeder.require("price")
    entry = replace(feeder.entry, sources=catalog.sources)
    context = stored_context(Workspace(catalog.output), feeder.name, entry, feeder.cache_keys)
    case, buses = context.case, context.network.buses
    label = find_bus(case.network, case.foreign, int(node) if node.isdecimal() else node.strip("\"'"), "--node")
    if label is None:
        raise LmvError(f"--node: {node} is on another feeder of this network. Name that one with --feeder.")
    bus = np.searchsorted(buses.label, [label])
    resource, warnings = resource_model(context.series, name, spec)
    lmv, connection = context.result("price"), case.connection(spec.load_share is not None)
    hours, most = priced_window(context), sheddable(context, spec, bus[0], kw)
    prices = connected_prices(lmv, bus, hours.hours, connection)
    limit = None if most is None else most[hours.hours]
    output = best_response(resource, hours, limit)(prices) if prices.size else prices
    real, reactive = worth(context, prices, output)[:, 0]
    dependable, firm = Shares(context, standby(context)).of(resource, connection, hours, bus, most)[:, 0]
    if limit is not None and limit.min(initial=1.0) < 1:
        warnings.append(f"Node {label} has as little as {kw * limit.min():,.0f} kW to shed in the priced hours.")
    figures = {
        "feeder": feeder.name,
        "node": label,
        "node_name": str(buses.name[bus[0]]),
        "resource": name,
        "kw": kw,
        "hours_priced": lmv.sizes["time"],
        "p_value": real,
        "q_value": reactive,
        "value": real + reactive,
        "annual_value": kw * (real + reactive),
        "dependable_share": dependable,
        "firm_share": firm,
    }
    columns = dict(zip(("p_price", "q_price", "p_kw", "q_kvar"), (*prices[:, 0], *kw * output[:, 0]), strict=True))
    hourly = pd.DataFrame(columns, lmv.indexes["time"]).assign(payment=kw * (prices * output).sum(axis=0)[0] / 1e3)
    if kw * (real + reactive) > (wires := MccFigures.of(context.result("mcc").attrs).annual_wires_cost) > 0:
        warnings.append(
            f"At {kw:,g} kW this passes the annual cost of the wires, {money(wires, catalog.study.currency)}, "
            "which is the most that deferring them is worth."
        )
    return Valued(figures, hourly + 0.0, [*feeder.warnings, *warnings])
