"""The sections of a config that name files: the background, the zero-lag and the injections."""

import re
from itertools import pairwise
from typing import Annotated, Any, Self

import astropy.units as u
from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from estlimits._tools.errors import InputError
from estlimits._tools.units import parse_unit
from estlimits.config import values as v
from estlimits.config.side_files import FileTable, SegmentsFile, SideFile, TableKeys, VetoesFile
from estlimits.config.values import Section, key_name
from estlimits.measurements.injections import DISTRIBUTIONS, EMISSION_FACTORS
from estlimits.measurements.validation import DRAWN_IN
from estlimits.readers.events.times import MAX_KNOWN
from waveforms.base import CONVENTIONS

_LOUDER_WORDS = {"larger": "higher", "smaller": "lower"}
_EXTRA_COLUMNS = (
    "density",
    "weight",
    "chirp_distance",
    "chirp_mass",
    "frequency_column",
    "split_by",
)
_OF_A_DRAW = ("distribution", "range", "index", "injected")
_OF_A_FILE = (*_OF_A_DRAW, "distance", "redshift", "triggers", "drawn_in", *_EXTRA_COLUMNS)
_LOOKS_NUMERIC = re.compile(r"[\d\s.,'+eE-]+")

Emission = Annotated[str, v.choice("emission pattern", EMISSION_FACTORS)]
Louder = Annotated[str, v.choice("choice", ("higher", "lower"), _LOUDER_WORDS)]
ColumnNames = v.OneOrMore[v.ColumnName]
_KnownTimes = Annotated[list[v.Positive], v.AS_LIST, Field(max_length=MAX_KNOWN), v.PLAIN]
_KnownFile = Annotated[str, Tag("(file)")]


def _kind_of_livetime(value: Any) -> str:
    """Say which of its three forms a `livetime` has, so that an error is of that form alone."""
    if isinstance(value, LivetimeSegments):
        return "(segments)"
    if isinstance(value, dict) and "segments" in map(key_name, value):
        return "(segments)"
    return v.table_or_plain(value)


def _kind_of_known(value: Any) -> str:
    """Say whether `known` names a file or gives times."""
    if isinstance(value, dict | FileTable):
        return "(table)"
    if isinstance(value, str) and not _LOOKS_NUMERIC.fullmatch(value):
        return "(file)"
    return "(plain)"


class LivetimeAttribute(Section):
    """A livetime that is read from an attribute of the section's files."""

    attribute: str
    unit: v.Unit

    @model_validator(mode="after")
    def _is_a_time(self) -> Self:
        if not parse_unit(self.unit).is_equivalent(u.s):
            raise InputError(f"{self.unit!r} is not a unit of time")
        return self


class LivetimeSegments(Section):
    """A livetime that is the duration of the segments in a file."""

    segments: SegmentsFile


_AnyLivetime = Annotated[
    Annotated[v.Livetime, v.PLAIN]
    | Annotated[LivetimeAttribute, v.TABLE]
    | Annotated[LivetimeSegments, Tag("(segments)")],
    Discriminator(_kind_of_livetime),
]
_KnownSignals = Annotated[
    _KnownTimes | _KnownFile | Annotated[FileTable, v.TABLE], Discriminator(_kind_of_known)
]


class FileKeys(TableKeys):
    """The keys of every section that reads events or injections."""

    statistic: v.ColumnName | None = None
    combination: str | None = None


class RankedKeys(FileKeys):
    """The keys that rank events by false-alarm rate, in place of `statistic`."""

    far: ColumnNames | None = None
    far_unit: v.Unit | None = None
    ifar: ColumnNames | None = None
    ifar_unit: v.Unit | None = None

    @model_validator(mode="after")
    def _has_one_ranking(self) -> Self:
        self._refuse_both("statistic", "far", "ifar")
        for key, example in (("far", "1/yr"), ("ifar", "yr")):
            unit_key = f"{key}_unit"
            if getattr(self, unit_key) is None:
                continue
            if getattr(self, key) is None:
                raise InputError(f"`{unit_key}` needs `{key}`, the name of the column")
            self._require_unit_like(unit_key, example)
        for key in ("far", "ifar"):
            columns = [name.casefold() for name in getattr(self, key) or ()]
            if len(set(columns)) < len(columns):
                raise InputError(f"a column is listed twice in `{key}`")
        return self

    @property
    def is_by_rate(self) -> bool:
        """Whether the section names columns of false-alarm rates, or of their inverses."""
        return self.far is not None or self.ifar is not None


class EventKeys(FileKeys):
    """The keys that a background and a zero-lag have in common."""

    time: ColumnNames | None = None
    weight: v.ColumnName | None = None
    livetime: _AnyLivetime | None = None
    drop_missing: bool = False
    simulated: bool = False

    @field_validator("livetime", mode="before")
    @classmethod
    def _file_name_means_segments(cls, value: Any) -> Any:
        if isinstance(value, str) and re.search(r"\.(txt|dat|csv|seg\w*|xml|gz)$", value):
            return {"segments": value}
        if isinstance(value, dict) and "file" in map(key_name, value):
            return {"segments": value}
        return value


class ZeroLagSection(EventKeys, RankedKeys):
    """[zerolag]: the events found with no time shift, and the time that was searched."""

    far_cut: v.EventRate | None = None
    known: _KnownSignals | None = None
    window: v.Livetime | None = None
    segments: v.OneOrMore[SegmentsFile] | None = None
    vetoes: v.OneOrMore[VetoesFile] | None = None
    closed: bool | None = None
    stand_in: v.OneOrMore[float | str] | None = None
    show: ColumnNames | None = None

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.file is None and not (self.states_livetime or self.segments):
            raise InputError('needs a `file`, or else a livetime, as in livetime = "1 yr"')
        if self.file is None and isinstance(self.livetime, LivetimeAttribute):
            raise InputError("a livetime from an attribute needs the `file` that has it")
        if self.is_by_rate and self.file is None and self.simulated:
            raise InputError("a zero-lag that is simulated here has no false-alarm rates")
        if self.show and self.file is None and self.simulated:
            raise InputError("a zero-lag that is simulated here has no columns to `show`")
        return self

    @property
    def states_livetime(self) -> bool:
        """Whether the livetime is known without opening the file."""
        return isinstance(self.livetime, str | LivetimeSegments)


class BackgroundSection(EventKeys):
    """[background]: the events found in time slides."""

    louder: Louder | None = None
    exclusive: bool = False
    slide: ColumnNames | None = None
    rate: v.ColumnName | None = None
    rate_unit: str | None = None

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.file is None and self.simulated and not isinstance(self.livetime, str):
            raise InputError('needs a `file`, or else a livetime, as in livetime = "1 yr"')
        if self.louder == "lower" and (self.format == "cumulative" or self.rate is not None):
            raise InputError(
                'a cumulative curve counts larger values, so louder = "lower" cannot be'
            )
        if isinstance(self.livetime, LivetimeSegments):
            raise InputError(
                "segments give the zero-lag's livetime; a background's is the sum over its slides"
            )
        return self

    @property
    def has_events(self) -> bool:
        """Whether there are events to read or to simulate, and not only a livetime."""
        return self.file is not None or self.simulated


class TriggersSection(RankedKeys):
    """[injections.triggers]: a separate file of triggers, matched to the injections by time."""

    file: v.Files
    time: ColumnNames | None = None
    window: v.Livetime | None = None
    window_column: v.ColumnName | None = None
    match_on: ColumnNames | None = None
    match_files: bool = False

    @model_validator(mode="after")
    def _has_one_window(self) -> Self:
        if (self.window is None) == (self.window_column is None):
            raise InputError('needs either a window, as in window = "0.1 s", or a window_column')
        return self


class InjectionsSection(RankedKeys):
    """One [[injections]] block: a file of injections, or a simulated campaign."""

    keep_where: v.Cuts = Field(default_factory=list)
    found_where: v.Cuts = Field(default_factory=list)
    hrss: v.ColumnName | None = None
    hrss_scale: v.Positive = 1.0
    distance: v.ColumnName | None = None
    distance_unit: v.Unit | None = None
    redshift: v.ColumnName | None = None
    distribution: Annotated[str, v.choice("distribution", DISTRIBUTIONS)] | None = None
    index: v.Number | None = None
    density: v.ColumnName | None = None
    weight: v.ColumnName | None = None
    drawn_in: Annotated[str, v.choice("`drawn_in`", DRAWN_IN)] | None = None
    chirp_distance: v.ColumnName | None = None
    chirp_mass: v.ColumnName | None = None
    split_by: v.ColumnName | None = None
    split_at: v.OneOrMore[v.Number] | None = None
    range: Annotated[list[v.Number], Field(min_length=2, max_length=2)] | None = None
    injected: v.ByWaveform[v.Whole] | None = None
    amplitudes: v.OneOrMore[v.Positive] | None = None
    injected_each: v.OneOrMore[v.Whole] | None = None
    emission: v.ByWaveform[Emission] | None = None
    waveform: v.OneOrMore[Annotated[str, Field(min_length=1)]] | None = None
    waveform_column: v.ColumnName | None = None
    waveform_file: SideFile | None = None
    waveform_distance: v.Distance | None = None
    energy: v.ByWaveform[v.Energy] | None = None
    sample_rate: v.Frequency | None = None
    time_unit: v.Unit | None = None
    convention: Annotated[str, v.choice("convention", CONVENTIONS)] = "cwb"
    frequency: v.ByWaveform[v.Frequency] | None = None
    frequency_column: v.ColumnName | None = None
    time: v.ColumnName | None = None
    window: v.Livetime | None = None
    segments: SegmentsFile | None = None
    triggers: TriggersSection | None = None
    simulated: bool = False

    @property
    def ranked(self) -> RankedKeys:
        """The section that says how the found injections are ranked."""
        if self.triggers is not None:
            return self.triggers
        return self

    @property
    def _needs_distribution(self) -> bool:
        return True

    @property
    def extra_columns(self) -> dict[str, str]:
        """The columns that give each injection a value of its own, by their keys."""
        columns = {key: getattr(self, key) for key in _EXTRA_COLUMNS}
        return {key: column for key, column in columns.items() if column is not None}

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        self._refuse_both("hrss", "distance", "redshift")
        if self.waveform_file is None and (self.sample_rate or self.time_unit):
            raise InputError("`sample_rate` and `time_unit` describe a `waveform_file`")
        self._refuse_both("energy", "waveform_distance")
        if self.waveform_distance and (self.frequency or self.frequency_column):
            raise InputError(
                "`waveform_distance` takes the energy and the frequency from the whole table, so "
                "no other frequency goes with it; give `energy` in its place, or tabulate the "
                "waveform as it was injected"
            )
        if self.waveform_distance and self.waveform_file is None:
            raise InputError(
                "`waveform_distance` is the distance at which a `waveform_file` is given"
            )
        if self.time_unit:
            self._require_unit_like("time_unit", "ms")
        if self.distance_unit:
            self._require_unit_like("distance_unit", "Mpc")
        if self.waveform_file is not None and len(self.waveform or ()) > 1:
            raise InputError("a `waveform_file` holds one waveform, so `waveform` is one name")
        return self

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        if self.file is None:
            return self
        if self.distribution is None and self._needs_distribution:
            raise InputError(f"`distribution` is required: one of {', '.join(DISTRIBUTIONS)}")
        has_trigger_keys = any([self.window, self.statistic, self.is_by_rate, self.found_where])
        if self.triggers is not None and has_trigger_keys:
            raise InputError(
                "with [injections.triggers], `statistic`, `far`, `ifar`, `window` and cuts on "
                "triggers belong there"
            )
        return self

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        if self.file is not None:
            return self
        if not self.simulated:
            raise InputError("needs a `file`, or simulated = true")
        if self.waveform is None and self.waveform_file is None:
            raise InputError("simulated injections need a `waveform` or a `waveform_file`")
        for key in _OF_A_FILE:
            if getattr(self, key) is not None:
                raise InputError(f"`{key}` describes a file; a simulated campaign sets its own")
        return self

    @model_validator(mode="after")
    def _counts_fit_the_grid(self) -> Self:
        if self.amplitudes is None and self.injected_each is None:
            return self
        if self.distribution != "grid" or self.injected is not None:
            raise InputError('`injected_each` goes with distribution = "grid", without `injected`')
        if self.injected_each is None:
            raise InputError("`amplitudes` needs `injected_each`, the number made at each")
        amplitudes = self.amplitudes or []
        if len(self.injected_each) not in (1, len(amplitudes)):
            raise InputError("`injected_each` is one number, or one for each of the `amplitudes`")
        if len(set(amplitudes)) < len(amplitudes):
            raise InputError("an amplitude is listed twice in `amplitudes`")
        return self

    @model_validator(mode="after")
    def _extra_columns_fit(self) -> Self:
        if (self.distribution == "given") != (self.density is not None):
            raise InputError(
                '`density`, a column, goes with distribution = "given", which needs it'
            )
        self._refuse_both("frequency", "frequency_column")
        self._refuse_both("chirp_distance", "chirp_mass")
        for key in ("chirp_distance", "chirp_mass"):
            if getattr(self, key) is not None and self.drawn_in != "chirp-distance":
                raise InputError(f'`{key}` goes with drawn_in = "chirp-distance"')
        return self

    @model_validator(mode="after")
    def _can_be_split(self) -> Self:
        if (self.split_by is None) != (self.split_at is None):
            raise InputError("`split_by`, a column, and `split_at`, its ranges' edges, go together")
        if self.split_at is None:
            return self
        edges_rise = all(low < high for low, high in pairwise(self.split_at))
        if len(self.split_at) < 2 or not edges_rise:
            raise InputError(
                "`split_at` must be two or more rising edges, the outer ones included, as in "
                f"[1, 2, 5], not {self.split_at}"
            )
        if self.injected_each is not None or (self.injected is not None and self.weight):
            raise InputError(
                "a list of the found injections does not show how much of a grid, or of the "
                "weight, lies in each range of `split_at`; list the missed injections too"
            )
        return self
