"""A first catalog for a user's own files."""

from itertools import zip_longest
from pathlib import Path

from models.errors import LmvError, listing
from tasks.commands.start import series as timing
from tasks.commands.start.assets import DISCOUNT_RATE, add_tables
from tasks.commands.start.draft import Block, CatalogDraft, Guess, Hint, settled
from tasks.commands.start.headers import key
from tasks.commands.start.networks import Model, add_lines_and_loads, add_network
from tasks.commands.start.roles import Role, candidates
from tasks.commands.start.series import Series
from tasks.commands.start.sorting import FileKind, InputFile, sort_files
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.schema import BUILT_IN, Study
from tasks.inputs.shipped import shipped

USUAL_PRICE = 40.0
STAND_IN = "synthetic_year.csv"
LIKE_THE_NAMEPLATE = (0.3, 2.5)  # a measured peak within these multiples of it is taken to be this feeder's
LOADS = (Role.LOAD, Role.METERED_KW, Role.METERED_KVAR)
FINANCE = {
    "discount_rate": DISCOUNT_RATE,
    "inflation": 0.025,
    "life_years": 40,
    "revenue_requirement": 1.4,
    "om_share": 0.015,
}
BATTERY = {"hours": [2, 12], "cost": {"per_kw": 1000, "per_kwh": 250, "life_years": 15}}


def draft_catalog(folder: Path, names: list[str], timezone: str | None) -> CatalogDraft:
    validated(Study, {"timezone": timezone or "UTC"})
    draft = CatalogDraft(folder)
    files = sort_files(names, draft.unused)
    models = _add_models(draft, [name for name in names if name.startswith(BUILT_IN)], files)
    has_costs, first_year = add_tables(draft, files[FileKind.RATINGS_OR_FORECAST])
    if bids := files[FileKind.BIDS]:
        draft.sections["bids"] = draft.path(bids[0].path)
    draft.unused += [f"{given.path.name}: a study takes one table of bids." for given in bids[1:]]
    if not draft.sections["feeders"]:
        raise LmvError(
            "--from: no network and no table of assets could be read. Give a model (OpenDSS, pandapower, MATPOWER, "
            "CIM), tables of lines and loads, or a table with `feeder`, `rating_mw` and `peak_mw`.",
            *draft.unused,
        )
    known = frozenset().union(*(model.names for model in models))
    series = [
        Series(given.path, role, {"path": draft.path(given.path)} | settings, why)
        for given in files[FileKind.SERIES]
        for role, settings, why in candidates(given, known)
    ]
    _add_series(draft, series, models, timezone, first_year)
    defaults = draft.sections["defaults"]
    if not has_costs:
        defaults["project"] = Hint(
            {"cost": 1000000}, "The cost of the wires. Without it, a need is found but not priced."
        )
    defaults["finance"] = Hint(
        FINANCE,
        "Your utility's own figures, with the horizon's discount rate if there is one. Give them all: a discount "
        "rate alone leaves out taxes and upkeep, and so about halves what deferral is worth.",
    )
    defaults["resources"] = Hint({"battery": BATTERY}, "What DER costs you. Without it, you get a break-even price.")
    return draft


def _add_models(draft: CatalogDraft, built_in: list[str], files: dict[FileKind, list[InputFile]]) -> list[Model]:
    models = [add_network(draft, name) for name in built_in]
    for given in files[FileKind.NETWORK]:
        try:
            models.append(add_network(draft, str(given.path)))
        except LmvError as error:
            draft.unused.append(" ".join(error.problems))
    for lines, loads in zip_longest(
        *(sorted(files[kind], key=lambda given: given.path) for kind in (FileKind.LINES, FileKind.LOADS))
    ):
        if lines and loads:
            models.append(add_lines_and_loads(draft, lines, loads))
        else:
            draft.unused.append(f"{(lines or loads).path.name}: a table of lines and one of loads are needed together.")
    return models


def _add_series(
    draft: CatalogDraft, series: list[Series], models: list[Model], zone: str | None, year: int | None
) -> None:
    clock = {"timezone": timing.choose_zone(series, zone)}
    zone, readable = settled(clock)["timezone"], []
    for dataset in series:
        try:
            dataset.read(zone)
            readable.append(dataset)
        except LmvError as error:
            draft.unused.append(f"{dataset.file.name}: {error.problems[0].partition(': ')[2]}")
    loads, others = ([dataset for dataset in readable if (dataset.role in LOADS) == wanted] for wanted in (True, False))
    period = timing.choose_period(loads, others, zone, year)
    draft.sections["study"] = period | clock | draft.sections["study"]
    study, named = validated(Study, settled(period | clock)), dict[str, Series]()
    defaults = draft.sections["defaults"]
    defaults["price"] = Guess(USUAL_PRICE, "no series of prices was given. It moves the LMVs, but not the need.")
    for dataset in readable:
        try:
            timing.fit(dataset, study)
            named[draft.add("datasets", str(dataset.role), dataset.settings)] = dataset
        except LmvError as error:
            draft.unused.append(f"{dataset.file.name}: {error.problems[0]}")
            if dataset.role is Role.PRICE:
                mean = round(float(dataset.read(zone).values.stack().mean()), 2)
                defaults["price"] = Guess(mean, f"the mean of {dataset.file.name}, which does not cover the study.")
    for name, dataset in named.items():
        if name == Role.PRICE:
            defaults["price"] = Guess(name, f"{dataset.file.name} is the price of energy, as {dataset.why}.")
    _add_load(draft, named, models)


def _add_load(draft: CatalogDraft, named: dict[str, Series], models: list[Model]) -> None:
    load: Block = {}
    shapes = {name: dataset for name, dataset in named.items() if dataset.role is Role.LOAD}
    for role in (Role.METERED_KW, Role.METERED_KVAR):
        meters = [name for name, dataset in named.items() if dataset.role is role]
        if meters and (role is Role.METERED_KW or load):  # kVAr are of no use without kW
            load[str(role)] = Guess(meters, f"these are meters in {role.removeprefix('metered_')}, by their names.")
    if shapes:
        name, first = next(iter(shapes.items()))
        load["shape"] = Guess(name, f"{first.file.name} is the load, as {first.why}. Every load follows its shape.")
    elif not load and (len(models) < len(draft.sections["feeders"]) or not all(model.has_profiles for model in models)):
        draft.files[STAND_IN] = shipped(f"data/{STAND_IN}").read_bytes()
        dataset = {"path": STAND_IN, "column": "residential", "from_year": "typical"}
        name = draft.add("datasets", "synthetic_load", dataset)
        load["shape"] = Guess(name, "no load was given, so this is the demo's SYNTHETIC shape. Replace it with yours.")
    if "shape" in load and (shaped := [model.name for model in models if model.has_profiles]):
        replaces = f" It replaces the load shapes that the model of {listing(shaped)} has. Remove it to keep those."
        load["shape"] = Guess(load["shape"].value, load["shape"].why + replaces)
    if load:
        draft.sections["defaults"]["load"] = load
    if "temperature" in named and shapes:
        weather = {"temperature": "temperature", "return_years": 10}
        load["weather"] = Hint(weather, "To study a 1-in-10 year, if the temperatures go back ten years or more.")
    for model in models:
        feeder, block = key(model.name), draft.sections["feeders"][model.name]
        namesakes = [name for name, dataset in shapes.items() if feeder and feeder in key(dataset.file.stem)]
        if len(models) > 1 and namesakes:
            block["load"] = {"shape": Guess(namesakes[0], f"{shapes[namesakes[0]].file.name} has this feeder's name.")}
        if shapes and (namesakes or len(models) == 1):
            _add_peak(block, model, shapes[namesakes[0]] if namesakes else next(iter(shapes.values())))


def _add_peak(feeder: Block, model: Model, shape: Series) -> None:
    """A shape is scaled to the model's own loads, so a measured peak would go unused without this."""
    if not ((peak_mw := shape.peak_mw) and model.load_mw):
        return
    both = f"{shape.file.name} peaks at {peak_mw:,g} MW, and the model's loads add up to {model.load_mw:,.4g} MW"
    if LIKE_THE_NAMEPLATE[0] <= peak_mw / model.load_mw <= LIKE_THE_NAMEPLATE[1]:
        why = f"{both}, so it is taken to be this feeder's load. Remove this to keep the model's."
        feeder.setdefault("load", {})["peak_mw"] = Guess(peak_mw, why)
    else:
        feeder["load"] = feeder.get("load") or Hint({"peak_mw": round(model.load_mw, 3)}, f"{both}, which is kept.")
