"""One resource at one node, from stored results, for `lmv value`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml

from models.errors import LmvError, listing, suggestion
from tasks.commands.work import stored_context
from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.valuation import KINDS, Resource
from tasks.inputs.references import find_bus
from tasks.report.tables import money, plain
from tasks.stages.mcc import annual_wires_cost
from tasks.stages.value.grid_prices import priced_hours
from tasks.stages.value.projects import DerProject, run_projects, yearly_values
from tasks.stages.value.resources import resource_model, sheddable, standby, window
from tasks.stages.value.shares import Shares
from tasks.stages.value.what_if import find_year, has_prices, in_year, levelized, present_worth
from tasks.store.freshness import FeederStatus
from tasks.store.workspace import Workspace
from tasks.study.context import Context
from tasks.study.figures import ValueFigures


class Valued(NamedTuple):
    figures: dict[str, Any]
    hourly: pd.DataFrame  # the priced hours
    warnings: list[str]


def chosen_resource(catalog: Catalog, feeder: FeederStatus, name: str, changes: list[str]) -> Resource:
    """Return a resource of the catalog, or a kind with its defaults, with each `KEY=VALUE` applied."""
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


def site_context(catalog: Catalog, feeder: FeederStatus, node: str) -> tuple[Context, int]:
    """Open a feeder's results, with every dataset of the catalog at hand. Also return the position of a bus."""
    entry = replace(feeder.entry, sources=catalog.sources)
    study = stored_context(Workspace(catalog.output), feeder.name, entry, feeder.cache_keys)
    label = find_bus(study.network, study.case.foreign, int(node) if node.isdecimal() else node.strip("\"'"), "--node")
    if label is None:
        raise LmvError(f"--node: {node} is on another feeder of this network. Name that one with --feeder.")
    return study, int(np.searchsorted(study.network.buses.label, label))


def value_at(
    catalog: Catalog,
    feeder: FeederStatus,
    name: str,
    spec: Resource,
    node: str,
    kw: float,
    year: int | None = None,
    case: str | None = None,
    term: int | None = None,
) -> Valued:
    feeder.require("price")
    study, bus = site_context(catalog, feeder, node)
    (number, _, variant), case = find_year(study, year, case)
    if not has_prices(chosen := in_year(study, variant, case)):
        raise LmvError(
            f"{feeder.name} has an overload with no cost in {number}. Add a `project` that covers it, or `equipment`."
        )
    model, warnings = resource_model(study.series, name, spec)
    project, hours, label = (
        DerProject(model, bus, kw, spec.load_share),
        priced_hours(chosen),
        int(study.network.buses.label[bus]),
    )
    ((prices, output, (real, reactive)),) = run_projects(study, chosen, [project])
    most, connection = sheddable(chosen, spec.load_share, bus, kw), chosen.case.connection(spec.load_share is not None)
    dependable, firm = Shares(chosen, standby(chosen)).of(
        model, connection, window(chosen, hours), np.array([bus]), most
    )[:, 0]
    figures = {
        "feeder": feeder.name,
        "node": label,
        "node_name": str(study.network.buses.name[bus]),
        "resource": name,
        "kw": kw,
        "hours_priced": len(hours),
        "p_value": real,
        "q_value": reactive,
        "value": real + reactive,
        "annual_value": kw * (real + reactive),
        "dependable_share": dependable,
        "firm_share": firm,
    }
    if study.settings.has_horizon:
        figures |= {"year": number, "case": case or None} | _over_the_term(study, case, project, number, term, warnings)
    elif (term or 1) > 1:
        raise LmvError("--term: the study has one year. Add a `horizon` that covers the term.")
    if unsolved := (feeder.figures(ValueFigures) or ValueFigures()).years_unsolved:
        warnings.append(f"Some hours of {listing(unsolved)} have no power flow. They pay nothing here.")
    if most is not None and (least := most[hours].min(initial=1.0)) < 1:
        warnings.append(f"Node {label} has as little as {kw * least:,.0f} kW to shed in the priced hours.")
    if kw * (real + reactive) > (wires := annual_wires_cost(chosen, chosen.result("mcc"))) > 0:
        warnings.append(
            f"At {kw:,g} kW this passes the annual cost of the wires, {money(wires, catalog.study.currency)}, "
            "which is the most that deferring them is worth."
        )
    columns = dict(zip(("p_price", "q_price", "p_kw", "q_kvar"), (*prices, *kw * output), strict=True))
    hourly = pd.DataFrame(columns | {"payment": kw * (prices * output).sum(axis=0) / 1e3}, study.case.time[hours])
    return Valued(figures, hourly.rename_axis("time") + 0.0, [*feeder.warnings, *warnings])


def _over_the_term(
    study: Context, case: str, project: DerProject, first: int, term: int | None, warnings: list[str]
) -> dict[str, Any]:
    """Return the value in each year from the first of a contract, for its term or to the end of the horizon."""
    years = [year.year for year in study.years]
    if (last := first + term - 1 if term else years[-1]) > years[-1]:
        raise LmvError(
            f"--term: it would end in {last}, after the horizon's {years[-1]}. Shorten it, or lengthen the `horizon`."
        )
    by_year = pd.Series(yearly_values(study, case, [project])[:, 0], years).loc[first:last]
    if by_year.hasnans:
        warnings.append(
            f"An overload has no cost in {listing(by_year.index[by_year.isna()])}, so no value is known. "
            "Add a `project`, `equipment` or `unit_costs`."
        )
    if study.settings.discount_rate is None:
        warnings.append("The years cannot be levelized without `horizon.discount_rate`. Add your own, such as 0.07.")
    worth = present_worth(study.settings, len(years))[first - years[0] :][: len(by_year)]
    return {
        "value_by_year": {year: plain(value) for year, value in by_year.items()},
        "levelized_value": plain(levelized(study.settings, by_year.to_numpy())),
        "present_value": plain(worth @ by_year.to_numpy()),
    }
