"""The response as `response.json` holds it. docs/response.md describes each field.

It may come from a stranger, so every size and number is checked, and nothing is evaluated. What it
costs to read and to recast is bounded by what it lists.
"""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits._tools.printing import Summarised
from estlimits.doubts import Direction
from estlimits.significance.event_stacking import MAX_K, StackingRule
from estlimits.significance.region import Rule
from estlimits.significance.weighted_stacking import MAX_OBSERVED_SCORE, ScoreRule

RESPONSE_NAME = "response.json"
FORMAT = "estlimits-response"
RESPONSE_VERSION = 2
MAX_BYTES = 2**27
# Point n of the axis is at a distance of exp(n × STEP) Mpc, for a source of one solar mass.
STEP = 0.01
FARTHEST_POINT = 5000
_MOST_BINS = 3000
_MOST_POINTS = 2000
_MOST_TESTS = 50
_MOST_RULES = 3 * _MOST_TESTS
_MOST_NAMES = 1000
_MOST_DOUBTS = 10**5
# In memory, a JSON list or object takes up to 40 times its bytes. An empty row has 3 in 36 bytes.
_MOST_CONTAINERS = 4 * 10**6
_FREE_CONTAINERS = 10**5
_BYTES_PER_CONTAINER = 10
# The work that a response may ask for, in steps of about a microsecond.
_FREE_STEPS = 5 * 10**6
_STEPS_PER_ROW = 500
_STEPS_PER_VALUE = 40
# The work of a limit. To marginalize is to solve so many problems at once.
_STEPS_PER_LIMIT = 3000
_STEPS_PER_TABLE = 300
_EVALUATIONS_PER_LIMIT = 10
_STEPS_PER_TURN = 5
_PRODUCTS_PER_STEP = 1000
_PAIRS_PER_STEP = 50
_LIKELY_COUNTS = 40
_MARGINALIZED_PROBLEMS = 400
_FAULTS_OF_SIZE = ("too_long", "string_too_long", "less_than_equal")

Amount = Annotated[float, Field(ge=0, le=1e100, allow_inf_nan=False)]
Positive = Annotated[float, Field(ge=1e-100, le=1e100, allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, le=1)]
Point = Annotated[int, Field(ge=-FARTHEST_POINT, le=FARTHEST_POINT)]
Name = Annotated[str, Field(max_length=1000)]


class NoResponseError(InputError):
    """The error for a response that cannot be had. `path` is its file, if it is in one."""

    def __init__(self, reason: str, path: Path | None = None) -> None:
        super().__init__(reason, path)
        self.reason = reason
        self.path = path

    def __str__(self) -> str:
        return self.reason if self.path is None else f"{self.path}: {self.reason}"


class TooLargeError(NoResponseError):
    """The error for a response that is past the bounds of its format."""


def _few_rules(by_rule: Any) -> Any:
    """Refuse a dictionary of too many rules, before any of them is read."""
    if isinstance(by_rule, dict) and len(by_rule) > _MOST_RULES:
        raise ValueError(f"there may be up to {_MOST_RULES} rules")
    return by_rule


# Pydantic would gather an error for each item. So a list stops at its first, and a dictionary is
# counted before it is read.
_Item = TypeVar("_Item")
_List = Annotated[list[_Item], Field(fail_fast=True)]
_ByRule = Annotated[dict[Name, _Item], BeforeValidator(_few_rules)]


class _Record(BaseModel):
    """A frozen part of a response, which does not print its many numbers."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    __str__ = __repr__


class Detection(_Record):
    """What counts as a detection, and the mean noise in each bin, loudest bin first.

    With `needed`, it is that many events in a bin and all louder ones. With `scores`, it is a sum
    of at least `score`. With `relative`, the chance of none is divided by its value under noise.
    """

    noise: Annotated[_List[Amount], Field(max_length=_MOST_BINS)]
    needed: _List[Annotated[int, Field(ge=1, le=MAX_K)]] | None = None
    scores: _List[Annotated[int, Field(ge=1, le=_MOST_BINS)]] | None = None
    score: Annotated[int, Field(ge=1, le=MAX_OBSERVED_SCORE + 1)] | None = None
    relative: bool = False

    @model_validator(mode="after")
    def _has_a_rule(self) -> Self:
        has_counts = self.needed is not None
        has_scores = self.scores is not None and self.score is not None
        rising = np.negative(self.scores or []) if self.needed is None else self.needed
        is_in_order = len(rising) == len(self.noise) and np.all(np.diff(rising) > 0)
        if has_counts == has_scores or not is_in_order:
            raise ValueError(
                "each bin needs a rising count in `needed`, or one of falling `scores`"
            )
        return self

    @cached_property
    def rule(self) -> Rule:
        """The rule as the exact solver takes it."""
        if self.needed is not None:
            return StackingRule(np.array(self.needed, np.int64))
        return ScoreRule(np.array(self.scores, np.int64), np.array(self.score))

    def _steps(self, problems: int) -> float:
        """Estimate the work of a limit by this rule, with so many problems solved at once."""
        if self.needed is None:
            turns = self.score or 0
            largest_score = max(self.scores or [0])
            products = turns * min(turns, largest_score)
        else:
            turns = len(self.needed)
            # Only the likely counts of each bin are followed.
            products = sum(self.needed) * _LIKELY_COUNTS
        evaluation = _STEPS_PER_TURN * turns + problems * products / _PRODUCTS_PER_STEP
        return _STEPS_PER_LIMIT + _EVALUATIONS_PER_LIMIT * evaluation


class Row(_Record):
    """One bin's `values` from the point or distance numbered `first`; elsewhere they are 0.

    `squares` sums the squares of what each injection adds to them.
    """

    first: Point
    values: Annotated[_List[Amount], Field(max_length=2 * FARTHEST_POINT)]
    squares: _List[Amount]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if len(self.values) != len(self.squares):
            raise ValueError("`values` and `squares` differ in length")
        if self.first + len(self.values) > FARTHEST_POINT + 1:
            raise ValueError("`values` run past the end of the axis")
        return self


class Table(_Record):
    """A row for each bin of one `Detection`."""

    rows: Annotated[_List[Row], Field(max_length=_MOST_BINS)]

    @cached_property
    def span(self) -> range:
        """The points or distances from the first that any row lists to the last."""
        rows = [row for row in self.rows if row.values]
        start = min((row.first for row in rows), default=0)
        stop = max((row.first + len(row.values) for row in rows), default=0)
        return range(start, stop)

    @cached_property
    def cells(self) -> "Cells":
        """The listed cells, as flat arrays."""
        bins = []
        columns: list[int] = []
        values = []
        squares = []
        for number, row in enumerate(self.rows):
            first_column = row.first - self.span.start
            bins += [number] * len(row.values)
            columns += range(first_column, first_column + len(row.values))
            values += row.values
            squares += row.squares
        return Cells(
            shape=(len(self.rows), len(self.span)),
            bins=np.array(bins, np.int64),
            columns=np.array(columns, np.int64),
            values=np.array(values),
            squares=np.array(squares),
        )


class Cells(NamedTuple):
    """The cells that a table lists, each with its bin and its column of the table's `span`.

    A full array could be thousands of times as large as the file.
    """

    shape: tuple[int, int]
    bins: Ints
    columns: Ints
    values: Floats
    squares: Floats

    def by_bin(self, counts: Floats) -> Floats:
        """Sum each bin's values, weighted by the `counts` of their columns."""
        sums = np.bincount(self.bins, self.values * counts[self.columns], self.shape[0])
        return sums.astype(float)

    def by_column(self, amounts: Floats, weights: Floats) -> Floats:
        """Sum each column's values or squares, weighted by the `weights` of their bins."""
        sums = np.bincount(self.columns, amounts * weights[self.bins], self.shape[1])
        return sums.astype(float)


class Curve(_Record):
    """The share of sources that reach each bin of one `Detection` or a louder one, by distance.

    `shares` and their `errors` have a row for each bin. Estimates that are within `widths` of each
    other in ln distance rest on the same injections. A width of 0 marks a point with no estimate.
    """

    distances: Annotated[_List[Positive], Field(min_length=2, max_length=_MOST_POINTS)]
    widths: _List[Annotated[float, Field(ge=0, le=1000)]]
    shares: Annotated[_List[_List[Share]], Field(max_length=_MOST_BINS)]
    errors: _List[_List[Annotated[float, Field(ge=0, le=1e6)]]]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        lengths = {len(row) for row in (self.distances, self.widths, *self.shares, *self.errors)}
        if len(lengths) > 1 or len(self.shares) != len(self.errors):
            raise ValueError("a curve's lists differ in length")
        if np.any(np.diff(self.distances) <= 0):
            raise ValueError("`distances` must rise")
        return self

    @cached_property
    def arrays(self) -> tuple[Floats, Floats]:
        """The shares, which cannot fall from one bin to the next, and their errors."""
        shape = (len(self.shares), len(self.distances))
        shares = np.maximum.accumulate(np.reshape(self.shares, shape), axis=0)
        return shares, np.reshape(self.errors, shape)


class PeriodResponse(_Record):
    """What one period sees of one waveform. Distances are in Mpc, and tables are by detection.

    The injections reach from `nearest` to `farthest`; `injected` is None for a grid. `exposure` is
    on the axis. `curves` serve sources at given distances, unless the injections differ in
    frequency. Version 1 has an `efficiency` instead, at `distances` with so many `samples` each.
    """

    period: Name
    years: Positive
    nearest: Amount
    farthest: Positive | None
    injected: Annotated[int, Field(ge=1, le=10**18)] | None
    hrss_at_1_mpc: Positive | None
    exposure: _ByRule[Table]
    curves: _ByRule[Curve] = Field(default_factory=dict)
    distances: Annotated[_List[Positive], Field(max_length=FARTHEST_POINT)] = Field(
        default_factory=list
    )
    samples: _List[Positive | None] = Field(default_factory=list)
    efficiency: _ByRule[Table] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        spans = [table.span for table in self.efficiency.values()]
        is_inside = all(span.start >= 0 and span.stop <= len(self.distances) for span in spans)
        is_rising = np.all(np.diff(self.distances) > 0)
        if not (is_inside and is_rising and len(self.samples) == len(self.distances)):
            raise ValueError("`distances` must rise, and match `samples` and `efficiency`")
        return self


class WaveformResponse(_Record):
    """What each period sees of one waveform.

    With `in_distance`, the axis is luminosity distance, and no energy was assumed.
    `energy_msun` is given if the run's sources of this waveform had an energy of their own.
    """

    name: Name
    in_distance: bool
    frequency_hz: Positive | None
    emission: Name | None
    energy_msun: Positive | None = None
    periods: Annotated[_List[PeriodResponse], Field(min_length=1, max_length=_MOST_NAMES)]


class Defaults(_Record):
    """The run's choices, which a recast may change."""

    energy_msun: Positive
    cosmology: Name
    confidence: Annotated[float, Field(gt=0, lt=1)]
    systematics: Literal["shift", "marginalize"]
    calibration_error: Annotated[float, Field(ge=0, lt=1)]


class CodedDoubt(_Record):
    """A doubt on the run, without its message, which may name a file or an event."""

    code: Name
    direction: Direction
    waveform: Name | None
    test: Name | None


class Response(Summarised, _Record):
    """All that an exact limit needs of a search. `detections` are by the names of the `tests`.

    An interval also has "<test>/lower". Any limit but a null one has "<test>/null", for coverage.
    `is_detection` is the verdict of the `primary` test, or None if the zero-lag was not tested.
    """

    format: str = FORMAT
    format_version: int = RESPONSE_VERSION
    estlimits: Name
    simulated: Annotated[_List[Name], Field(max_length=_MOST_NAMES)]
    kind: Literal["null", "observed", "interval"]
    fap_threshold: Annotated[float, Field(gt=0, lt=1)]
    primary: Name | None = None
    is_detection: bool | None = None
    years: Positive
    defaults: Defaults
    doubts: Annotated[_List[CodedDoubt], Field(max_length=_MOST_DOUBTS)]
    tests: Annotated[_List[Name], Field(min_length=1, max_length=_MOST_TESTS)]
    detections: _ByRule[Detection]
    waveforms: Annotated[_List[WaveformResponse], Field(min_length=1, max_length=_MOST_NAMES)]

    def __repr__(self) -> str:
        return f"<Response: {len(self.waveforms)} waveforms, {len(self.tests)} tests>"

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        defaults = self.defaults
        heading = f"The response of a search of {self.years:.4g} yr"
        if self.simulated:
            heading += ", with simulated input"
        verdicts = {True: "a detection", False: "no detection", None: "not recorded"}
        kinds = {"null": "null limits", "observed": "observed limits", "interval": "intervals"}
        codes = dict.fromkeys(doubt.code for doubt in self.doubts)
        return heading, [
            ("verdict", verdicts[self.is_detection]),
            ("tests", f"{', '.join(self.tests)}, at a FAP of {self.fap_threshold:.3g}"),
            ("test to quote", self.primary or "not recorded; see the search's paper"),
            ("gives", f"{kinds[self.kind]} at {100 * defaults.confidence:g}% confidence"),
            ("space", defaults.cosmology),
            ("calibration error", f"{100 * defaults.calibration_error:g}%"),
            *((f"waveform {shape.name}", self._sources_of(shape)) for shape in self.waveforms),
            ("doubts", ", ".join(codes) or None),
        ]

    def _sources_of(self, waveform: WaveformResponse) -> str:
        """Say what a waveform's sources are, unless a population says otherwise."""
        if waveform.in_distance:
            return "injected in distance, so its energy is fixed"
        energy = waveform.energy_msun or self.defaults.energy_msun
        radiating = f"by default radiating {energy:.4g} Msun c^2"
        if waveform.frequency_hz is None:
            return radiating
        return f"{waveform.frequency_hz:.4g} Hz, {radiating}"

    def _at_energy(self, energy_msun: float) -> Self:
        """Make this every waveform's usual energy. The tables hold for any."""
        defaults = self.defaults.model_copy(update={"energy_msun": energy_msun})
        waveforms = [
            waveform.model_copy(update={"energy_msun": None}) for waveform in self.waveforms
        ]
        return self.model_copy(update={"defaults": defaults, "waveforms": waveforms})

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        for names in (self.tests, [waveform.name for waveform in self.waveforms]):
            [(name, count)] = Counter(names).most_common(1)
            if count > 1:
                raise ValueError(f"{name!r} is listed {count} times")
        lacking = set(self.tests) - set(self.detections)
        if lacking:
            raise ValueError(f"`detections` lacks the test {min(lacking)!r}")
        for waveform in self.waveforms:
            for period in waveform.periods:
                tables = (*period.exposure.items(), *period.efficiency.items())
                bins = [(key, len(table.rows)) for key, table in tables]
                bins += [(key, len(curve.shares)) for key, curve in period.curves.items()]
                for key, count in bins:
                    detection = self.detections.get(key)
                    if detection is None or count != len(detection.noise):
                        raise ValueError(
                            f"the table {key!r} of {waveform.name!r} does not match its bins"
                        )
        return self

    def to_json(self) -> str:
        """Give the text of `response.json`."""
        periods = {"periods": {"__all__": _unused_in(self.format_version)}}
        return self.model_dump_json(exclude={"waveforms": {"__all__": periods}}) + "\n"


def _unused_in(format_version: int) -> set[str]:
    """Name the fields of a period that a version of the format does not have."""
    return {"curves"} if format_version == 1 else {"distances", "samples", "efficiency"}


def check_bounds(response: Response) -> None:
    """Refuse a new response that `parse_response` would refuse for its size."""
    with within_format():
        Response.model_validate(dict(response))
    _check_text(response.to_json().encode())
    _check_work(response)


@contextmanager
def within_format() -> Iterator[None]:
    """Turn a record's refusal of a size into a `TooLargeError`. Any other refusal is a bug."""
    try:
        yield
    except ValidationError as failure:
        if any(fault["type"] not in _FAULTS_OF_SIZE for fault in failure.errors()):
            raise
        raise TooLargeError(f"the response is too large: {_first_fault(failure)}") from None


def check_marginalizing(response: Response, waveforms: int) -> None:
    """Refuse to marginalize the limits of so many waveforms, if that is too much work."""
    if _excess_work(response, waveforms, _MARGINALIZED_PROBLEMS) > 1:
        raise InputError(
            "this response's rules take too much work to marginalize; set systematics = "
            '"shift" under [limit]'
        )


def _check_work(response: Response) -> None:
    """Refuse a response whose limits would take far longer than its size suggests."""
    excess = _excess_work(response, len(response.waveforms), problems=1)
    if excess > 1:
        raise TooLargeError(
            f"the response is too large: its limits would take {excess:,.1f} times the work that "
            "tables of its size allow"
        )


def _excess_work(response: Response, waveforms: int, problems: int) -> float:
    """Divide the work of so many waveforms' limits by what the response's tables allow."""
    solved = list(response.tests)
    if response.kind == "interval":
        solved += [f"{test}/lower" for test in response.tests]
    rules = [response.detections[key] for key in solved if key in response.detections]
    steps = waveforms * sum(rule._steps(problems) for rule in rules)
    allowed = _FREE_STEPS
    for waveform in response.waveforms:
        for period in waveform.periods:
            steps += len(period.efficiency) * len(period.distances)
            for table in (*period.exposure.values(), *period.efficiency.values()):
                steps += _STEPS_PER_TABLE + len(table.span)
                allowed += _STEPS_PER_ROW * len(table.rows)
                allowed += _STEPS_PER_VALUE * sum(len(row.values) for row in table.rows)
            for curve in period.curves.values():
                steps += _STEPS_PER_TABLE + len(curve.distances) ** 2 / _PAIRS_PER_STEP
                allowed += (_STEPS_PER_ROW + _STEPS_PER_VALUE * len(curve.distances)) * len(
                    curve.shares
                )
    return steps / allowed


def _check_text(content: bytes) -> None:
    """Refuse JSON that would fill the memory as it is read."""
    check_bytes(len(content))
    containers = content.count(b"[") + content.count(b"{")
    allowed = _FREE_CONTAINERS + len(content) // _BYTES_PER_CONTAINER
    allowed = min(allowed, _MOST_CONTAINERS)
    if containers > allowed:
        raise TooLargeError(
            f"the response is too large: it has {containers:,} lists and objects, and a file of "
            f"its size may have {allowed:,}"
        )


def check_bytes(size: int) -> None:
    """Refuse a response of more bytes than the format allows."""
    if size > MAX_BYTES:
        raise TooLargeError(f"the response is too large: it is over {MAX_BYTES // 2**20} MiB")


def parse_response(content: bytes, path: Path) -> Response:
    """Check the content of a `response.json`, and name the first fault in it."""
    try:
        _check_text(content)
        response = _parsed(content, path)
        _check_work(response)
    except TooLargeError as error:
        raise TooLargeError(error.reason, path) from None
    return response


def _parsed(content: bytes, path: Path) -> Response:
    """Read JSON as a response of a format that this release knows."""
    try:
        plain = json.loads(content)
    except (ValueError, RecursionError) as error:
        if path.suffix == ".toml":
            raise InputError(f"{path}: give the response first, and then the populations") from None
        raise InputError(f"{path}: this JSON is cut off or damaged: {error}") from None
    if not isinstance(plain, dict) or plain.get("format") != FORMAT:
        raise InputError(
            f"{path}: this is not a response; give a run's folder, or its {RESPONSE_NAME}"
        )
    version = plain.get("format_version")
    if version not in range(1, RESPONSE_VERSION + 1):
        raise InputError(
            f"{path}: its format version is {version!r:.20}, and this release reads up to "
            f"{RESPONSE_VERSION}; update estlimits"
        )
    try:
        response = Response.model_validate(plain)
    except ValidationError as failure:
        raise InputError(f"{path}: this response is damaged: {_first_fault(failure)}") from None
    if "is_detection" not in plain:
        return _with_verdict_from_doubts(response)
    return response


def _with_verdict_from_doubts(response: Response) -> Response:
    """Recover the verdict of an old file, which shows a detection only by a doubt."""
    for doubt in response.doubts:
        if doubt.code == "detection":
            return response.model_copy(update={"primary": doubt.test, "is_detection": True})
    return response


def _first_fault(failure: ValidationError) -> str:
    """Say where the first fault of a record lies, and what it is."""
    fault = failure.errors()[0]
    place = ".".join(map(str, fault["loc"])) or "the response"
    cause = fault["msg"]
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    return f"{place:.200}: {cause}"
