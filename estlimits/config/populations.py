"""The [[population]] blocks, which may stand in a run's config or in a file of their own."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from estlimits._tools.errors import InputError
from estlimits._tools.units import as_energy
from estlimits.config import values as v
from estlimits.config.side_files import FileTable
from estlimits.config.values import Section
from estlimits.response.populations import MADAU_DICKINSON

MAX_POPULATIONS = 1000
_KEYS_OF = {"log-normal": ("median", "width"), "power-law": ("index", "range")}
_WIDEST_RANGE = 1e30


class EnergyDistribution(Section):
    """A log-normal or a power law of the sources' energies.

    `width` is the standard deviation of ln E, and the density in E goes as E^`index`.
    """

    distribution: Annotated[str, v.choice("distribution", _KEYS_OF, {"lognormal": "log-normal"})]
    median: v.Energy | None = None
    width: Annotated[v.Positive, Field(le=10)] | None = None
    index: Annotated[v.Number, Field(ge=-20, le=20)] | None = None
    range: Annotated[list[v.Energy], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        first, second = _KEYS_OF[self.distribution]
        stated = {key for key, value in self if value is not None}
        if stated != {"distribution", first, second}:
            raise InputError(
                f"a {self.distribution} distribution needs both `{first}` and `{second}`, and no "
                "more"
            )
        if self.range:
            low, high = map(as_energy, self.range)
            if not 1 < high / low <= _WIDEST_RANGE:
                raise InputError(f"`range` must rise, by a factor of up to {_WIDEST_RANGE:g}")
        return self


class DistanceTable(FileTable):
    """A file of distances. With no column of shares, its rows count alike."""

    column: v.ColumnName | None = None
    redshift: v.ColumnName | None = None
    unit: v.Unit | None = None
    cumulative: v.ColumnName | None = None
    density: v.ColumnName | None = None
    weight: v.ColumnName | None = None
    log10_weight: v.ColumnName | None = None

    @model_validator(mode="after")
    def _has_one_kind_of_share(self) -> Self:
        self._refuse_both("cumulative", "density", "weight", "log10_weight")
        self._refuse_both("column", "redshift")
        if self.unit:
            self._require_unit_like("unit", "kpc")
        return self


def _evolution(value: Any) -> float | str:
    """Read how the rate changes with redshift: a law's name, or a power of 1 + z."""
    if isinstance(value, str) and v.key_name(value) == v.key_name(MADAU_DICKINSON):
        return MADAU_DICKINSON
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_number or not abs(value) <= 10:
        raise InputError(
            f'give "{MADAU_DICKINSON}", or a number from −10 to 10, as in evolution = 3 for '
            f"(1 + z)³; not {value!r:.40}"
        )
    return float(value)


_NameOrShares = Annotated[
    Annotated[str, v.PLAIN] | Annotated[dict[str, v.Number], v.TABLE], v.EITHER
]
_EnergyOrLaw = Annotated[
    Annotated[v.Energy, v.PLAIN] | Annotated[EnergyDistribution, v.TABLE], v.EITHER
]
_DistanceOrFile = Annotated[
    Annotated[v.Distance, v.PLAIN] | Annotated[DistanceTable, v.TABLE], v.EITHER
]


class PopulationSection(Section):
    """One [[population]]: the waveforms, energies and places of some sources."""

    name: v.Name
    waveform: _NameOrShares | None = None
    energy: _EnergyOrLaw | None = None
    cosmology: v.CosmologyName | None = None
    evolution: Annotated[Any, AfterValidator(_evolution)] | None = None
    max_redshift: Annotated[v.Number, Field(ge=1e-6, le=1000)] | None = None
    distance: _DistanceOrFile | None = None

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        self._refuse_both("distance", "evolution")
        self._refuse_both("distance", "max_redshift")
        if isinstance(self.waveform, dict):
            for name, share in self.waveform.items():
                if not 0 <= share < 1e100:
                    raise InputError(
                        f"the share of {name!r} must be a number that is not negative, but is "
                        f"{share:g}"
                    )
            if not sum(self.waveform.values()):
                raise InputError("some waveform must have a share above 0")
        return self


class PythonPopulation(PopulationSection):
    """A population that is given in Python, where it may be a law of amplitudes.

    `amplitudes` gives the sources a year for each unit of ln h_rss.
    """

    amplitudes: Callable[[Any], Any] | None = None

    @model_validator(mode="after")
    def _has_one_law(self) -> Self:
        for key in ("energy", "cosmology", "evolution", "max_redshift", "distance"):
            self._refuse_both("amplitudes", key)
        return self


class RecastLimit(Section):
    """The keys of [limit] that a recast may change."""

    energy: v.Energy | None = None
    cosmology: v.CosmologyName | None = None
    confidence: v.Probability | None = None
    systematics: v.Systematics | None = None
    calibration_error: v.CalibrationError | None = None


class RecastConfig(Section):
    """The config of a recast: its populations, and what it changes of [limit]."""

    title: str = ""
    population: Annotated[
        list[PythonPopulation], v.AS_LIST, Field(min_length=1, max_length=MAX_POPULATIONS)
    ]
    limit: RecastLimit = Field(default_factory=RecastLimit)
