"""The results of an all-sky search in sentences, which quote their numbers through the macros."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from estlimits._tools.printing import one_line
from estlimits.limits.result import Limit
from estlimits.reporting import clauses, paper_tables
from estlimits.reporting.answer import chosen_test
from estlimits.reporting.figures.registry import FIGURES
from estlimits.reporting.manuscript import (
    Float,
    Passage,
    cell,
    figure_float,
    manuscript,
    pointer,
    setting,
    table_float,
    with_unit,
)
from estlimits.reporting.methods import short_names
from estlimits.reporting.tables.caption import energy_50_distance, simulated, why_no_limit
from estlimits.reporting.tables.model import parameters_of
from estlimits.reporting.text import (
    Clause,
    Text,
    as_key,
    distance_text,
    listed,
    number_text,
    phrase,
    quoted,
    with_symbols,
)
from estlimits.results.records import Results, WaveformSummary, only_waveforms, period_names

_MOST_POPULATIONS_QUOTED = 3


def sample_paper(results: Results, files: Mapping[str, bytes]) -> str:
    """Write the manuscript's LaTeX. `files` are those of the run's folder."""
    title = one_line(results.title).strip()
    if not title:
        title = f"{results.settings.what.capitalize()} from a gravitational-wave search"
    passages = [
        Passage([*_verdict(results), *_main_numbers(results), simulated(results)]),
        _events(results, files),
        _sensitivity(results, files),
        _reach(results, files),
        _rates(results, files),
        _population_rates(results, files),
    ]
    return manuscript(title, passages)


def _figure(results: Results, files: Mapping[str, bytes], name: str) -> Float | None:
    """Take in a figure with its caption, if the folder holds it."""
    if f"figures/{name}.pdf" not in files:
        return None
    return figure_float(files, name, FIGURES[name].caption(results))


def _waveform(summary: WaveformSummary) -> Text:
    """Name a waveform in a sentence: by its parameters, or else as the user did."""
    if summary.family not in clauses.FAMILY_NOUNS or summary.label == summary.name:
        return phrase("the waveform {}", quoted(summary.name))
    return phrase(
        "the {} ({})", clauses.FAMILY_NOUNS[summary.family], Text.join(parameters_of(summary), ", ")
    )


def _number(summary: WaveformSummary, column: str) -> Text:
    """Quote one of a waveform's cells."""
    return cell(one_line(summary.name), column)


def _quantity(summary: WaveformSummary, column: str) -> Text:
    """Quote one of a waveform's cells, with its unit. That of h_rss starts with a factor."""
    number = _number(summary, column)
    if column.startswith("hrss"):
        return Text(number.plain, rf"{number.latex}${{}}\times{{}}$\estunit{{{column}}}")
    return with_unit(number, column)


def _span(rising: list[WaveformSummary], column: str) -> Text:
    """Quote a column's least and greatest cell, as the end of a sentence whose subject it is."""
    least = phrase("{} for {}", _quantity(rising[0], column), _waveform(rising[0]))
    if len(rising) == 1:
        return phrase("is {}", least)
    greatest = phrase("{} for {}", _quantity(rising[-1], column), _waveform(rising[-1]))
    return phrase("ranges from {} to {}", least, greatest)


def _verdict(results: Results) -> Iterator[Clause]:
    """Say whether anything was found, and how significant the zero-lag is."""
    settings = results.settings
    verdict = results.verdict
    yield clauses.closed_box(results)
    if verdict is None:
        yield "there is no verdict yet" if settings.closed_box else "no events were tested"
        return
    beyond = " beyond the known signals" if settings.known_signals else ""
    if settings.stand_in:
        yield f"the stand-in is {'a' if verdict.is_detection else 'no'} detection"
    elif verdict.is_detection:
        yield f"we find a significant excess of events over noise{beyond}"
    else:
        yield f"we find no significant evidence of gravitational waves{beyond}"

    [result] = [result for result in results.tests if result.is_primary]
    fap = setting(f"{as_key(verdict.test)}_fap")
    if result.fap == 0:
        fap = Text.of("nearly zero")
    elif result.fap_from == "slides" and not result.slides_as_significant:
        fap = phrase("at most {}", fap)
    yield phrase(
        "{} gives a false-alarm probability of {}, where a detection requires at most {}",
        short_names([verdict.test]),
        fap,
        number_text(settings.fap_threshold, 3),
    )
    if settings.kind == "null":
        yield clauses.detection(clauses.passed_tests(results), settings.kind)


def _holding_test(results: Results) -> str | None:
    """Name the test whose numbers are quoted; None if it has none, or the zero-lag voids them."""
    test = chosen_test(results)
    if results.settings.kind == "null" and test in clauses.passed_tests(results).names:
        return None
    return test


def _main_numbers(results: Results) -> Iterator[Clause]:
    """Quote the tightest and the loosest limit, or the lowest and the highest interval."""
    settings = results.settings
    if chosen_test(results) is None:
        yield "no limit could be set"
    test = _holding_test(results)
    if test is None:
        return
    if settings.primary not in (None, test):
        primary = short_names([str(settings.primary)])
        yield phrase(
            "{} does not bound the rate from above, so we quote {}", primary, short_names([test])
        )
    rows = paper_tables.with_limits(results)
    # Campaigns in distance assume no energy, so they cannot be ranked among the others.
    waveforms = [summary for summary in rows if not summary.in_distance] or rows
    limits = {summary: results.limit(summary.name, test) for summary in waveforms}
    condition = phrase("at {}% confidence", setting("confidence_percent"))
    if not waveforms[0].in_distance:
        energy = clauses.energy(only_waveforms(results, [summary.name for summary in waveforms]))
        radiated = energy or "their waveform's energy"
        condition = phrase("{}, for sources that radiate {}", condition, radiated)
    if settings.kind == "interval":
        yield from _intervals(limits, as_key(test), condition)
    else:
        yield from _upper_limits(results, limits, as_key(test), condition)


def _upper_limits(
    results: Results, limits: dict[WaveformSummary, Limit], column: str, condition: Text
) -> Iterator[Clause]:
    """Quote the range of the upper limits."""
    rising = _rising({summary: limit.rate_density for summary, limit in limits.items()})
    if not rising:
        return
    observed = "observed " if results.settings.kind == "observed" else ""
    yield phrase(
        "{}, the {}upper limit on the rate density {}", condition, observed, _span(rising, column)
    )
    if observed and limits[rising[0]].expected is not None:
        median = _quantity(rising[0], f"{column}_expected")
        whose = " for the first" if len(rising) > 1 else ""
        yield phrase("noise alone would give a median limit of {}{}", median, whose)
    if results.verdict is None:
        yield "this presumes that the search finds nothing"
    if len(rising) < len(limits):
        yield "some waveforms have no limit"


def _intervals(
    limits: dict[WaveformSummary, Limit], column: str, condition: Text
) -> Iterator[Clause]:
    """Quote the intervals with the lowest and the highest upper end or, with none, lower end."""
    rising = _rising({summary: limit.rate_density for summary, limit in limits.items()})
    if not rising:
        rising = _rising({summary: limit.lower for summary, limit in limits.items()})
    if not rising:
        return
    extremes = list(dict.fromkeys([rising[0], rising[-1]]))
    for summary in extremes:
        opening = phrase("{}, the rate density", condition) if summary is rising[0] else "it"
        interval = _interval(summary, limits[summary], column)
        yield phrase("{} {} if all signals are {}", opening, interval, _waveform(summary))
    if any(limit.status != "ok" for limit in limits.values()):
        yield from why_no_limit((limit.kind, limit.status) for limit in limits.values())


def _interval(summary: WaveformSummary, limit: Limit, column: str) -> Text:
    """Quote one interval, with its estimate if it has one."""
    lower = f"{column}_lower"
    if limit.rate_density is None:
        words = phrase("is above {}", _quantity(summary, lower))
    elif limit.lower is None:
        words = phrase("is below {}", _quantity(summary, column))
    else:
        words = phrase(
            "lies between {} and {}", _number(summary, lower), _quantity(summary, column)
        )
    if limit.estimate is None:
        return words
    return phrase("{}, with an estimate of {},", words, _quantity(summary, f"{column}_estimate"))


def _rising(values: Mapping[WaveformSummary, Any]) -> list[WaveformSummary]:
    """Sort the waveforms by a value, and leave out those that have none."""
    present = [summary for summary, value in values.items() if value is not None]
    return sorted(present, key=values.__getitem__)


def _by_measure(waveforms: list[WaveformSummary], measure: str) -> list[WaveformSummary]:
    """Sort the waveforms that have one of the measures of sensitivity by it."""
    return _rising({summary: getattr(summary.sensitivity, measure, None) for summary in waveforms})


def _events(results: Results, files: Mapping[str, bytes]) -> Passage:
    """Describe the background and the loudest events."""
    by_ifar = _figure(results, files, "cumulative-ifar")
    # One background's two figures would say the same, once there are events.
    background = None
    if len(results.parts) > 1 or by_ifar is None or not results.tests:
        background = _figure(results, files, "cumulative-rate")
    events = table_float(files, "events")
    comparison = "compares the events with noise alone"
    if not results.tests:
        comparison = "shows what noise alone would give"
    said = [
        pointer(background, "shows the background"),
        pointer(by_ifar, comparison),
        pointer(events, "lists the loudest events"),
        _loudest_event(results),
    ]
    heading = "Background and loudest events" if results.loudest_events else "Background"
    return Passage(said, [background, by_ifar, events], heading)


def _loudest_event(results: Results) -> Clause:
    """Quote the significance of the loudest event that is no known signal."""
    unknown = [event for event in results.loudest_events if not event.known]
    if not unknown or not unknown[0].ifar:
        return ""
    is_bound = unknown[0].is_lower_bound
    return phrase(
        "{}the loudest event has an inverse false-alarm rate of {}{}, and noise gives one as loud "
        "with a probability of {}{}",
        "apart from the known signals, " if len(unknown) < len(results.loudest_events) else "",
        "at least " if is_bound else "",
        with_unit(cell("1", "event_ifar"), "event_ifar"),
        "at most " if is_bound else "",
        cell("1", "event_p_value"),
    )


def _sensitivity(results: Results, files: Mapping[str, bytes]) -> Passage:
    """Quote the amplitudes at which half of the signals are found."""
    efficiency = _figure(results, files, "efficiency")
    table = table_float(files, "sensitivity")
    said = [
        pointer(efficiency, "shows the efficiency for each waveform"),
        pointer(table, "gives the sensitivity to single events"),
        *_amplitudes(results, _by_measure(paper_tables.with_amplitudes(results), "hrss_50")),
    ]
    return Passage(said, [efficiency, table], "Sensitivity")


def _reach(results: Results, files: Mapping[str, bytes]) -> Passage:
    """Quote the energies and distances at which half of the sources are found."""
    energies = None
    # One waveform's energy needs no figure.
    if len(results.waveforms) > 1:
        energies = _figure(results, files, "energy-frequency")
    ranges = table_float(files, "ranges")
    said = [pointer(energies, "shows the energy that is detectable at each frequency")]
    by_energy = _by_measure(paper_tables.with_amplitudes(results), "energy_50")
    if by_energy:
        where = distance_text(energy_50_distance(results))
        whole = " over the whole search" if len(period_names(results.parts)) > 1 else ""
        template = "for a source at {}, the energy that is found half of the time{} {}"
        said.append(phrase(template, where, whole, _span(by_energy, "energy_50")))
    said.append(pointer(ranges, "gives the distances to which sources of known energy are found"))
    by_range = _by_measure(paper_tables.with_ranges(results), "distance_50")
    if by_range:
        span = _span(by_range, f"{paper_tables.RANGE_KEY}distance_50")
        said.append(phrase("the distance at which half are found {}", span))
    return Passage(said, [energies, ranges], "Reach")


def _amplitudes(results: Results, rising: list[WaveformSummary]) -> Iterator[Clause]:
    """Quote the range of h_rss at 50% efficiency, and the least one's value in each period."""
    if not rising:
        return
    span = _span(rising, "hrss_50")
    yield phrase("the amplitude {} at which half of the signals are found {}", clauses.HRSS, span)
    best = rising[0]
    assert best.sensitivity is not None
    by_period = best.sensitivity.periods or {}
    names = period_names(results.parts)
    values = [
        phrase(
            "{} in the period {}", _quantity(best, f"hrss_50_period{number}"), quoted(name, names)
        )
        for number, name in enumerate(names, start=1)
        if name in by_period and by_period[name].hrss_50 is not None
    ]
    if values:
        whose = "for the first of these waveforms, it" if len(rising) > 1 else "it"
        yield phrase("{} is {}", whose, listed(values))


def _rates(results: Results, files: Mapping[str, bytes]) -> Passage:
    """Point to every waveform's limit or interval."""
    settings = results.settings
    table = table_float(files, "limits")
    figure = None
    if _holding_test(results) is not None:
        figure = _figure(results, files, "limits-waveform")
        figure = figure or _figure(results, files, "limits-frequency")
    said = [
        pointer(table, f"gives the {settings.what} for each waveform, as if it were the only one")
    ]
    comparisons = [test for test in settings.tests if test != settings.primary]
    if settings.primary and comparisons:
        template = "we quote {}, and the further columns give {} for comparison"
        if chosen_test(results) != settings.primary or _holding_test(results) is None:
            template = "{} is the primary test, and the further columns give {}"
        said.append(phrase(template, short_names([settings.primary]), short_names(comparisons)))
    said.append(pointer(figure, f"shows the {settings.what} that we quote"))
    return Passage(said, [table, figure], "Rates")


def _population_rates(results: Results, files: Mapping[str, bytes]) -> Passage:
    """Point to the limits on populations, and quote them."""
    table = table_float(files, "populations")
    said = pointer(table, f"gives the {results.settings.what} for populations of sources")
    return Passage([said, *_populations(results)], [table])


def _populations(results: Results) -> Iterator[Clause]:
    """Quote the limit on each population that has just one, if those are few."""
    test = _holding_test(results)
    limits = [limit for limit in results.populations if limit.test == test]
    rows = Counter(limit.name for limit in limits)
    if test is None or len(rows) > _MOST_POPULATIONS_QUOTED:
        return
    column = f"population_{as_key(test)}"
    for limit in limits:
        if rows[limit.name] > 1 or limit.rate is None or not limit.unit:
            continue
        name = one_line(limit.name)
        rate = phrase("is below {}", cell(name, column))
        if limit.lower is not None:
            rate = phrase(
                "lies between {} and {}", cell(name, f"{column}_lower"), cell(name, column)
            )
        unit = with_symbols(limit.unit)
        yield phrase("the rate of the population {} {} {}", quoted(limit.name), rate, unit)
