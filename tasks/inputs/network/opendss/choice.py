"""Whether a model is solved by phase. Unless the catalog says, it is, if that changes the meaning of no setting."""

from collections.abc import Iterator

import numpy as np

from models.errors import LmvError
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.network.opendss.circuit import branch_labels
from tasks.inputs.network.opendss.survey import Part, Survey
from tasks.inputs.network.overrides import DEFAULT


def balanced_only(settings: Settings) -> Iterator[tuple[str, str]]:
    """Settings that cannot work by phase, each with what to do instead."""
    if settings.engine != "native":
        yield f"`engine: {settings.engine}` solves a balanced feeder only", "use `engine: native`"
    if settings.reconfiguration:
        yield "`reconfiguration` switches a balanced feeder only", "list what to open under `open_switches`"
    if settings.asks_for_highest_root:
        yield "`root_voltage: highest` has no meaning by phase", "set it to `source` or a number"


def refuse_balanced_only(settings: Settings) -> None:
    if problems := [f"{what}. Set `phases: balanced`, or {remedy}." for what, remedy in balanced_only(settings)]:
        raise LmvError(*problems)


def is_by_phase(model: Survey, settings: Settings) -> bool:
    """If it is not, and the catalog did not ask for that, a note says why."""
    if settings.phases:
        return settings.phases == "each"
    model.notes += _parallel_notes(model, settings)
    for what, remedy in (*balanced_only(settings), *_changed_meanings(model, settings)):
        model.notes.append(
            f"The phases are not solved one by one, because {what}. For that, {remedy} and set `phases: each`; "
            "or set `phases: balanced` to keep the equivalent."
        )
        return False
    return True


def _changed_meanings(model: Survey, settings: Settings) -> Iterator[tuple[str, str]]:
    for part in model.parts if isinstance(settings.ampacity_a, float) or DEFAULT in settings.ampacity_a else ():
        if part.is_line and np.isinf(part.rating_a) and not part.placeholder and _lacks_a_phase(part):
            yield f"`ampacity_a` gives {part.name} the amps of a three-phase equivalent", "give its own amps"
    merged = {part.label for bank in model.banks() if len(bank) > 1 for part in bank}
    for setting, reference, in_amps, part in _named_parts(model, settings):
        if part.label in merged:
            yield f"`{setting}` names {reference}, which stands for its whole bank", "name each unit"
        elif in_amps and _lacks_a_phase(part):
            yield f"`{setting}` gives {reference} the amps of a three-phase equivalent", "give its own amps"


def _parallel_notes(model: Survey, settings: Settings) -> Iterator[str]:
    """Release 0.1.0 took parallel transformers for one, under the first one's name."""
    named = {part.label: (setting, reference) for setting, reference, _, part in _named_parts(model, settings)}
    first: dict[frozenset[str], Part] = {}
    for unit, *_ in model.banks():
        other = first.setdefault(frozenset(unit.buses), unit)
        if other.label in named and unit.label not in named:
            setting, reference = named[other.label]
            yield (
                f"`{setting}` names {reference}, and that no longer includes {unit.name}, which is in parallel with "
                "it. Name each unit, or set `phases` to say that one is meant."
            )


def _named_parts(model: Survey, settings: Settings) -> Iterator[tuple[str, str | int, bool, Part]]:
    labels, named = branch_labels(model), dict[str, list[Part]]()
    for part in model.parts:
        for name in (part.name, part.label, labels[part.label]) if part.label in labels else ():
            named.setdefault(name.lower(), []).append(part)
    for setting, reference, in_amps in _references(settings):
        yield from ((setting, reference, in_amps, part) for part in named.get(str(reference).strip().lower(), ()))


def _lacks_a_phase(part: Part) -> bool:
    return bool(part.live.sum() < 3 or part.phases < 3)


def _references(settings: Settings) -> Iterator[tuple[str, str | int, bool]]:
    """Each branch that the catalog names, and whether with a number of amps."""
    amps = settings.ampacity_a if isinstance(settings.ampacity_a, dict) else {}
    yield from (("ampacity_a", name, True) for name in amps if name != DEFAULT)
    yield from (("rating_mva", name, False) for name in settings.rating_mva)
    yield from (("open_switches", name, False) for name in settings.open_switches)
    for season in settings.seasons.values():
        yield from (("seasons", name, name in season.ampacity_a) for name in (*season.ampacity_a, *season.rating_mva))
    for upgrade in settings.project.upgrades if settings.project else ():
        yield "project.upgrades", upgrade.branch, upgrade.added_ampacity_a is not None
