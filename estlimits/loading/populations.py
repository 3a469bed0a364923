"""[[population]] blocks, as the populations that a response takes."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np

from estlimits._tools.errors import InputError, located
from estlimits._tools.units import as_distance, as_energy, in_solar_masses, in_suitable_unit
from estlimits.config.populations import DistanceTable, EnergyDistribution, PopulationSection
from estlimits.cosmology import EUCLIDEAN, expansions_of
from estlimits.loading.side_files import SideFiles
from estlimits.response.populations import (
    STAR_FORMATION,
    Distances,
    Energies,
    Population,
    SourceWords,
)

# Within this distance a cosmology changes too little to be worth naming.
_NEAR_MPC = 1.0


def load_populations(
    blocks: Sequence[PopulationSection], cosmology: str, side_files: SideFiles
) -> list[Population]:
    """Read each block's file, if it has one. `cosmology` is for those that name none."""
    names = [block.name for block in blocks]
    if twins := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two populations are both named {twins[0]!r}")
    populations = []
    for block in blocks:
        with located(f"population {block.name!r}"):
            populations.append(_population(block, block.cosmology or cosmology, side_files))
    return populations


def _population(block: PopulationSection, cosmology: str, side_files: SideFiles) -> Population:
    for key in ("evolution", "max_redshift"):
        if getattr(block, key) is not None and cosmology == EUCLIDEAN:
            raise InputError(f'`{key}` needs a cosmology, as in cosmology = "Planck15"')
    given = {block.waveform: 1.0} if isinstance(block.waveform, str) else block.waveform or {}
    amplitudes = getattr(block, "amplitudes", None)
    energies, of_energy = _energies(block.energy)
    distances, of_place = _distances(block.distance, cosmology, side_files)
    if distances is None:
        of_place = (
            "uniform in Euclidean space" if cosmology == EUCLIDEAN else "uniform in comoving volume"
        )
    if cosmology != EUCLIDEAN and (distances is None or distances.megaparsecs.max() > _NEAR_MPC):
        of_place += f" in the {cosmology} cosmology"
    of_evolution = ""
    if isinstance(block.evolution, str):
        of_evolution = f"at a rate that follows {STAR_FORMATION}"
    elif block.evolution is not None:
        of_evolution = f"at a rate that goes as 1 + z to the power {block.evolution:g}"
    of_horizon = ""
    if block.max_redshift is not None:
        of_horizon = f"out to a redshift of {block.max_redshift:g}"
    words = SourceWords(
        place=of_place,
        evolution=of_evolution,
        horizon=of_horizon,
        energy=of_energy,
        follows_star_formation=isinstance(block.evolution, str),
    )
    if amplitudes:
        words = SourceWords(place="with a given law of amplitudes")
    return Population(
        name=block.name,
        waveforms={name: share / sum(given.values()) for name, share in given.items()},
        energies=energies,
        expansions=None if amplitudes else expansions_of(cosmology),
        evolution=block.evolution,
        max_redshift=block.max_redshift or Population.max_redshift,
        distances=distances,
        amplitudes=amplitudes,
        words=words,
    )


def _energies(given: str | EnergyDistribution | None) -> tuple[Energies | None, str]:
    """The energies in solar masses, and the same in words."""

    def masses(energy: str | None) -> float:
        return in_solar_masses(as_energy(energy))

    if given is None:
        return None, ""
    if isinstance(given, str):
        return Energies.one(masses(given)), f"each radiating {masses(given):.4g} Msun c^2"
    if given.range is None or given.index is None:
        median, width = masses(given.median), given.width or 0
        words = (
            f"with log-normal energies of median {median:.4g} Msun c^2 and width {width:g} in ln E"
        )
        return Energies.log_normal(median, width), words
    low, high = map(masses, given.range)
    span = f"from {low:.4g} Msun c^2 to {high:.4g} Msun c^2"
    words = f"with a power law of energies, of index {given.index:g}, {span}"
    return Energies.power_law(given.index, low, high), words


def _distances(
    given: str | DistanceTable | None, cosmology: str, side_files: SideFiles
) -> tuple[Distances | None, str]:
    if given is None:
        return None, ""
    if isinstance(given, str):
        distance = as_distance(given)
        return Distances.one(distance.to_value(u.Mpc)), f"at {distance:g}"
    distances = side_files.distances(given, cosmology)
    if distances.are_continuous:
        median = np.interp(0.5, distances.shares, distances.megaparsecs) * u.Mpc
        return distances, f"at tabulated distances with a median of {in_suitable_unit(median):.3g}"
    return distances, f"at {len(distances.shares):,} listed distances"
