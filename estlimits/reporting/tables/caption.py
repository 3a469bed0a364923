"""The caption: all that a reader must know to use the numbers."""

import math
from decimal import Decimal

import numpy as np

from estlimits._tools.rounding import latex_number, plain_number, shortest
from estlimits._tools.units import in_solar_masses
from estlimits.analysis.results import Results, is_by_rate, period_names
from estlimits.rate_density.cosmology import EUCLIDEAN
from estlimits.rate_density.grids.grid import CAUTIOUS, MIXED, QUANTILES
from estlimits.reporting.tables.model import Extras
from estlimits.reporting.tables.search_caption import (
    Sentence,
    number_text,
    search_facts,
    search_sentences,
)
from estlimits.reporting.text import Text

_TEST_NAMES = {
    "let": ("LET", "Loudest Event Test"),
    "est": ("EST", "Event Stacking Test"),
    "ks": ("KS", "Kolmogorov-Smirnov test"),
    "ad": ("AD", "Anderson-Darling test"),
}
_PRIOR_NAMES = {
    "jeffreys": "Jeffreys's",
    "ml": "the maximum-likelihood one",
    "rank": "the exact law of ranks",
}
_GRID_METHODS = {
    QUANTILES: "are interpolated by the quantile method",
    CAUTIOUS: "could not be interpolated, so each shell cautiously has its fainter "
    "amplitude's statistics",
    MIXED: "are interpolated by the quantile method in some periods or classes; in the others, "
    "each shell cautiously has its fainter amplitude's statistics",
}
_EMISSION = {
    "isotropic": "isotropically",
    "linear": "in the pattern of a linearly polarised source",
    "circular": "in the pattern of a circularly polarised source",
    "mixed": "isotropically, or in the pattern of the polarisation that their row names",
}


def heading_of_test(name: str) -> str:
    return _TEST_NAMES[name][0] if name in _TEST_NAMES else name


def classical_formula(results: Results) -> Text:
    events = plain_number(shortest(-math.log1p(-results.settings.confidence), 4))
    return Text(f"{events}/VT", f"${events}/VT$")


def settings_of(results: Results) -> dict[str, Decimal | str]:
    """The caption's facts, for formats that take them one by one."""
    settings = results.settings
    facts: dict[str, Decimal | str] = {
        "confidence_percent": shortest(100 * settings.confidence, 12)
    }
    if settings.energy is not None:
        facts |= {
            "energy_msun": shortest(in_solar_masses(settings.energy)),
            "emission": settings.emission,
        }
    return facts | {
        "cosmology": settings.cosmology,
        "kind": settings.kind,
        "fap_threshold": shortest(settings.fap_threshold),
        "k": Decimal(settings.k),
        "prior": settings.prior,
        **search_facts(results),
        "simulated": " and ".join(results.simulated) or "nothing",
    }


def caption(runs: list[Results], labels: list[Text], unit: Text, extras: Extras) -> Text:
    described = [
        [
            *source_sentences(run),
            _space(run),
            *_grid_sentences(run),
            *method_sentences(run),
            *_extra_sentences(run, extras),
        ]
        for run in runs
    ]
    sentences = [
        Text.join(["Upper limits on the rate density, in ", unit, ", rounded up."]),
        *by_run(described, labels),
    ]
    if extras.errors:
        sentences.append(
            Text.of("Errors are one standard deviation, from the solver and the finite injections.")
        )
    if extras.errors and not all(is_by_rate(run.parts) for run in runs):
        sentences.append(
            Text.of(
                "The scatter is the standard deviation between backgrounds of this size, and is "
                "not an error on the limit."
            )
        )
    if extras.sensitivity:
        sentences.append(Text.of("Sensitivities are for single events."))
    statuses = dict.fromkeys(
        limit.status for run in runs for limit in run.limits if limit.status != "ok"
    )
    if statuses:
        sentences.append(
            Text.of(f"Some limits could not be set ({', '.join(statuses).replace('-', ' ')}).")
        )
    return Text.join(list(sentences), " ")


def by_run(described: list[list[Text]], labels: list[Text]) -> list[Text]:
    """The sentences that all runs share, and then each run's own after its label."""
    shared = [
        sentence for sentence in described[0] if all(sentence in other for other in described)
    ]
    sentences = list(shared)
    for label, own in zip(labels, described, strict=True):
        if rest := [sentence for sentence in own if sentence not in shared]:
            sentences += [Text.join([label, ":"]), *rest]
    return sentences


def source_sentences(results: Results) -> list[Text]:
    settings = results.settings
    parts: list[Sentence] = [
        ["The confidence is ", number_text(100 * settings.confidence, 12), "%."]
    ]
    if settings.energy is not None:
        energy = shortest(in_solar_masses(settings.energy), 4)
        symbol = Text(
            f"E_GW = {plain_number(energy)} Msun c^2",
            rf"$E_\mathrm{{GW}} = {latex_number(energy)}\,M_\odot c^2$",
        )
        mixed = any(summary.frequency is None for summary in results.waveforms)
        parts.append(
            [
                "Sources injected in amplitude radiate " if mixed else "Sources radiate ",
                symbol,
                f" {_EMISSION[settings.emission]}.",
            ]
        )
    return [Text.join(sentence) for sentence in parts]


def method_sentences(results: Results) -> list[Text]:
    settings = results.settings
    parts: list[Sentence] = []
    for test in settings.tests:
        k: list[Text | str] = (
            [" with ", Text(f"k = {settings.k}", f"$k = {settings.k}$")]
            if test in ("est", "binomial")
            else []
        )
        if test in _TEST_NAMES:
            parts.append([f"{_TEST_NAMES[test][0]} is the {_TEST_NAMES[test][1]}", *k, "."])
        elif test == "weighted":
            parts.append(_weighted(results))
        elif k:
            parts.append(["The binomial test is made", *k, "."])
    if {"let", "est", "tail"} & set(settings.tests) and not is_by_rate(results.parts):
        parts.append([f"The prior is {_PRIOR_NAMES.get(settings.prior, settings.prior)}."])
    if settings.kind == "observed":
        parts.append(
            [
                "Limits use the zero-lag's observed significance (CLs)"
                + (", with ties counted as less significant." if settings.cautious_ties else ".")
            ]
        )
    parts += search_sentences(results)
    if settings.calibration_error:
        parts.append(
            [
                "Limits allow for a calibration error of ",
                number_text(100 * settings.calibration_error),
                "% in amplitude.",
            ]
        )
    detected = [
        heading_of_test(test.test) for test in results.tests if test.fap <= settings.fap_threshold
    ]
    if detected:
        consequence = (
            ""
            if settings.kind == "observed"
            else ", whose limits presume a null result and do not hold"
        )
        parts.append([f"The zero-lag is a detection by the {' and '.join(detected)}{consequence}."])
    if results.simulated:
        parts.append(
            [f"Simulated input: {', '.join(results.simulated).replace('zerolag', 'zero-lag')}."]
        )
    return [Text.join(sentence) for sentence in parts]


def _weighted(results: Results) -> Sentence:
    settings = results.settings
    ceiling = "" if settings.ceiling is None else f", scores of at most {settings.ceiling}"
    law = "" if is_by_rate(results.parts) else ", and always the exact law of ranks"
    return [
        f"The weighted stacking test has a pivot of {settings.pivot:g}, a slope of "
        f"{settings.slope:g}{ceiling}{law}."
    ]


def _space(results: Results) -> Text:
    if results.settings.cosmology == EUCLIDEAN:
        return Text.of("Space is taken to be Euclidean.")
    in_distance = {summary.frequency is None for summary in results.waveforms}
    observed = [("frequencies", "masses")[kind] for kind in sorted(in_distance)]
    return Text.of(
        f"Rates are per comoving volume and source-frame time, in the {results.settings.cosmology} "
        f"cosmology; {' and '.join(observed)} are those observed at the detector."
    )


def _grid_sentences(results: Results) -> list[Text]:
    sentences = []
    for method, words in _GRID_METHODS.items():
        if names := [own.name for own in results.waveforms if own.grid_method == method]:
            whose = "" if len(names) == len(results.waveforms) else f" of {', '.join(names)}"
            sentences.append(Text.of(f"Injections{whose} on a grid of amplitudes {words}."))
    return sentences


def _extra_sentences(results: Results, extras: Extras) -> list[Text]:
    sentences: list[Sentence] = []
    if extras.periods and len(period_names(results.parts)) > 1:
        alone = [limit.period_limits for limit in results.limits if limit.period_limits is not None]
        if alone:
            null = ", and presumes a null result there" * (results.settings.kind != "observed")
            sentences.append(
                [
                    "A period's limit is that of the period alone, at the same false-alarm "
                    f"probability{null}."
                ]
            )
        if not all(np.isfinite(limits).all() for limits in alone):
            sentences.append(["Some periods alone set no limit."])
        if extras.sensitivity:
            sentences.append(
                [
                    "A period's sensitivities are at the threshold of the whole search, so its "
                    "volume is 0 if none of its injections reaches that."
                ]
            )
    if extras.classical:
        sentences.append(
            [
                "The classical limit, ",
                classical_formula(results),
                ", takes the volume-time in which one event alone is a detection, and presumes "
                "that there was no such event.",
            ]
        )
    return [Text.join(sentence) for sentence in sentences]
