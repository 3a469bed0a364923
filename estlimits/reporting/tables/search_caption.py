"""What a caption says of the search: its threshold, livetimes, periods and classes."""

from collections.abc import Callable
from decimal import Decimal
from typing import TypeAlias

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.rounding import latex_number, plain_number, shortest
from estlimits.analysis.results import PartSummary, Results, Settings, is_by_rate, period_names
from estlimits.reporting.text import Text, one_line

Sentence: TypeAlias = list[Text | str]
# A longer list would swamp the caption, so it is counted.
_MOST_LISTED = 8


def search_facts(results: Results) -> dict[str, Decimal | str]:
    """A fact that does not apply to this search is left out."""
    settings, facts = results.settings, dict[str, Decimal | str]()
    for name in ("ifar_threshold", "zerolag_livetime", "background_livetime"):
        if (time := getattr(settings, name)) is not None:
            facts[f"{name}_yr"] = shortest(time.to_value(u.yr))
    if periods := period_names(results.parts):
        facts["periods"] = one_line("; ".join(periods))
    if classes := _class_names(results.parts):
        facts["classes"] = one_line("; ".join(classes))
    if len(results.parts) > 1:
        facts["weights"] = settings.weights
    if settings.known_signals:
        facts["known_signals"] = Decimal(len(settings.known_signals))
    return facts


def search_sentences(results: Results) -> list[Sentence]:
    settings, parts = results.settings, results.parts
    sentences = [_threshold(settings), _livetimes(settings, parts)]
    if periods := period_names(parts):
        sentences.append(["The search spans ", *_named(periods, "period", "periods"), "."])
    if classes := _class_names(parts):
        everywhere = sum(bool(part.name) for part in parts) == len(classes) * max(len(periods), 1)
        end = "." if everywhere else ", though not every period has each."
        sentences.append(["Events are sorted into ", *_named(classes, "class", "classes"), end])
    if settings.weights == "volume" and len(periods) > 1:
        sentences.append(["Periods are weighted by their sensitive volumes."])
    if len({part.weight for part in parts}) > 1:
        sentences.append(_weights(parts))
    if count := len(settings.known_signals):
        signals = "One known signal is" if count == 1 else f"{count} known signals are"
        sentences.append([f"{signals} taken out of the zero-lag."])
    return sentences


def number_text(value: float, digits: int = 6) -> Text:
    number = shortest(value, digits)
    return Text(plain_number(number), f"${latex_number(number)}$")


def duration_text(time: Quantity) -> Text:
    unit = u.yr if time >= 0.99 * u.yr else u.d if time >= 1 * u.d else u.s
    return Text.join([number_text(time.to_value(unit), 4), Text(f" {unit}", f"~{unit}")])


def _threshold(settings: Settings) -> Sentence:
    start = "A detection is a false-alarm probability of at most "
    if settings.ifar_threshold is None:
        return [start, number_text(settings.fap_threshold), "."]
    return [
        start,
        number_text(settings.fap_threshold, 3),
        ", which is one false alarm in ",
        duration_text(settings.ifar_threshold),
        ".",
    ]


def _livetimes(settings: Settings, parts: list[PartSummary]) -> Sentence:
    start: Sentence = ["The livetime is ", duration_text(settings.zerolag_livetime)]
    if settings.background_livetime is not None:
        return [
            *start,
            ", against ",
            duration_text(settings.background_livetime),
            " of background.",
        ]
    which = "events" if is_by_rate(parts) else "some periods' events"
    return [*start, f", and {which} are ranked by the false-alarm rates that the search gave them."]


def _weights(parts: list[PartSummary]) -> Sentence:
    """By period or by class alone, if that tells the whole story."""
    groupings: list[Callable[[PartSummary], str]] = [
        lambda part: part.period or "",
        lambda part: part.name or "",
        lambda part: "/".join(filter(None, (part.period, part.name))),
    ]
    for name_of in groupings:
        pairs = dict.fromkeys((name_of(part), part.weight) for part in parts)
        names = {name for name, _ in pairs}
        if "" not in names and len(names) == len(pairs) <= _MOST_LISTED:
            items = [Text.join([number_text(weight, 3), " for ", name]) for name, weight in pairs]
            return ["The weights are ", _listed(items), "."]
    weights = [part.weight for part in parts]
    least, most = number_text(min(weights), 3), number_text(max(weights), 3)
    return ["The weights range from ", least, " to ", most, "."]


def _class_names(parts: list[PartSummary]) -> list[str]:
    return list(dict.fromkeys(part.name for part in parts if part.name))


def _named(names: list[str], one: str, several: str) -> Sentence:
    if len(names) > _MOST_LISTED:
        return [f"{len(names)} {several}"]
    return [f"the {one if len(names) == 1 else several} ", _listed(list(map(Text.of, names)))]


def _listed(items: list[Text]) -> Text:
    if len(items) == 1:
        return items[0]
    return Text.join([Text.join(list(items[:-1]), ", "), " and ", items[-1]])
