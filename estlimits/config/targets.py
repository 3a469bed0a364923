"""The config of a targeted search, which is one with [targets]. docs/targeted.md has its keys."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from estlimits._tools.errors import InputError
from estlimits._tools.units import as_livetime
from estlimits.config import values as v
from estlimits.config.file_sections import FileKeys, InjectionsSection, Louder
from estlimits.config.populations import MAX_POPULATIONS, PopulationSection
from estlimits.config.schema import (
    MAX_WAVEFORMS,
    LimitSection,
    ProvenanceSection,
    RobbinsMonroSection,
)
from estlimits.config.side_files import TableKeys
from estlimits.config.values import Section, key_name

_KEYS_OF_LIMIT = {
    "tests",
    "k",
    "primary",
    "fap_threshold",
    "kind",
    "confidence",
    "calibration_error",
    "cosmology",
    "solver",
    "weights",
    "energy",
    "emission",
    "plugin_path",
    "accept",
    "seed",
}
_ALL_SKY_KEYS = {
    "injections": {
        *("far", "far_unit", "ifar", "ifar_unit"),
        *("split_by", "split_at", "frequency_column"),
    },
    "population": {"evolution", "max_redshift", "cosmology"},
    "robbins_monro": {"start"},
    "limit": set(LimitSection.model_fields) - _KEYS_OF_LIMIT,
}


def _number_or_column(value: Any) -> Any:
    """Read a value for all targets, if it is a number. Any other text names a column."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def is_duration(text: str) -> bool:
    """Tell a duration for all targets, such as "6 s", from the name of a column."""
    try:
        as_livetime(text)
    except InputError:
        return False
    return True


_NumberOrColumn = Annotated[float | str, BeforeValidator(_number_or_column)]


class TargetsSection(TableKeys):
    """[targets]: the list of targets, or PyGRB's folders."""

    name: v.ColumnName | None = None
    trials: _NumberOrColumn | None = None
    window: str | None = None
    livetime: str | None = None
    distance: v.ColumnName | None = None
    distance_unit: v.Unit | None = None
    redshift: v.ColumnName | None = None
    time: v.ColumnName | None = None
    duty_cycle: v.ColumnName | None = None
    weight: v.ColumnName | None = None
    threshold: _NumberOrColumn | None = None
    pygrb: v.Files | None = None
    simulated: bool = False

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.file is None and self.pygrb is None:
            raise InputError("needs a `file` that lists the targets, or `pygrb`, their folders")
        self._refuse_both("distance", "redshift")
        for key in ("trials", "window", "livetime", "time"):
            self._refuse_both("pygrb", key)
        if self.distance_unit:
            self._require_unit_like("distance_unit", "Mpc")
        if self.file is None:
            for key in ("name", "distance", "redshift", "duty_cycle", "weight", "threshold"):
                if isinstance(getattr(self, key), str):
                    raise InputError(f"`{key}` names a column, so it needs a `file` of targets")
        return self


class WindowsSection(FileKeys):
    """The keys that the off-source and the on-source have in common."""

    target: v.ColumnName | None = None
    drop_missing: bool = False
    simulated: bool = False


class OffSourceSection(WindowsSection):
    """[background]: the targets' off-source events."""

    file: v.Files
    trial: v.OneOrMore[v.ColumnName] | None = None
    louder: Louder | None = None


class OnSourceSection(WindowsSection):
    """[zerolag]: the events in the targets' on-source windows."""

    closed: bool | None = None


class TargetInjectionsSection(InjectionsSection):
    """One [[injections]] block of a targeted search."""

    file: v.Files
    target: v.ColumnName | None = None

    @property
    def _needs_distribution(self) -> bool:
        """Only a list that lacks the missed injections must say how they were drawn."""
        return self.injected is not None


class TargetedChoices(Section):
    """What a targeted search is asked for, apart from its inputs."""

    limit: LimitSection = Field(default_factory=LimitSection)
    population: (
        Annotated[list[PopulationSection], v.AS_LIST, Field(max_length=MAX_POPULATIONS)] | None
    ) = None

    @model_validator(mode="before")
    @classmethod
    def _has_no_all_sky_keys(cls, table: Any) -> Any:
        for section, blocks in table.items():
            for block in v.listed(blocks):
                keys = set(map(key_name, block)) if isinstance(block, dict) else set()
                refused = keys & _ALL_SKY_KEYS.get(key_name(section), set())
                if refused:
                    raise InputError(
                        f"{section}.{min(refused)} has no meaning in a targeted search"
                    )
        return table


class TargetedConfig(TargetedChoices):
    """The whole config of a targeted search, validated."""

    title: str = ""
    targets: TargetsSection
    background: OffSourceSection | None = None
    zerolag: OnSourceSection | None = None
    injections: Annotated[
        list[TargetInjectionsSection], v.AS_LIST, Field(max_length=MAX_WAVEFORMS)
    ] = Field(default_factory=list)
    robbins_monro: RobbinsMonroSection = Field(default_factory=RobbinsMonroSection)
    provenance: ProvenanceSection | None = None

    @model_validator(mode="after")
    def _has_its_inputs(self) -> Self:
        if self.targets.pygrb is None:
            if self.background is None:
                raise InputError("the section [background], for the off-source, is missing")
            if not self.is_closed and (self.zerolag is None or self.zerolag.file is None):
                raise InputError("[zerolag] needs the `file` of on-source events, or closed = true")
        elif self.background or self.injections or (self.zerolag and self.zerolag.file):
            raise InputError("with targets.pygrb, all events and injections come from its folders")
        if self.targets.weight and self.limit.weights == "volume":
            raise InputError('give targets.weight or limit.weights = "volume", not both')
        if self.robbins_monro.schedule == "paper":
            raise InputError('robbins_monro.schedule: "paper" serves only rate densities')
        return self

    @property
    def is_closed(self) -> bool:
        """Whether the on-source windows must not be looked at."""
        return self.zerolag is not None and bool(self.zerolag.closed)

    def plain(self) -> dict[str, Any]:
        """Give the config as a dictionary of every key that has a value, defaults included."""
        plain = self.model_dump(exclude_none=True)
        for key in _ALL_SKY_KEYS["limit"]:
            plain["limit"].pop(key, None)
        return {"title": self.title} | plain
