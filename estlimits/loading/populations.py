"""[[population]] blocks, as the populations that a response takes."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np

from estlimits._tools.errors import InputError, located
from estlimits._tools.units import as_distance, as_energy, in_solar_masses, in_suitable_unit
from estlimits.config.populations import (
    DistanceTable,
    EnergyDistribution,
    PopulationSection,
    PythonPopulation,
)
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
    """Build the population of each block. `cosmology` is for the blocks that name none."""
    names = [block.name for block in blocks]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two populations are both named {name!r}")
    populations = []
    for block in blocks:
        with located(f"population {block.name!r}"):
            populations.append(_population(block, block.cosmology or cosmology, side_files))
    return populations


def _population(block: PopulationSection, cosmology: str, side_files: SideFiles) -> Population:
    """Build one block's population, with the words that describe it."""
    for key in ("evolution", "max_redshift"):
        if getattr(block, key) is not None and cosmology == EUCLIDEAN:
            raise InputError(f'`{key}` needs a cosmology, as in cosmology = "Planck15"')
    energies, energy_words = _energies(block.energy)
    distances, place_words = _distances(block.distance, cosmology, side_files)
    is_near = distances is not None and distances.megaparsecs.max() <= _NEAR_MPC
    if cosmology != EUCLIDEAN and not is_near:
        place_words += f" in the {cosmology} cosmology"
    horizon_words = ""
    if block.max_redshift is not None:
        horizon_words = f"out to a redshift of {block.max_redshift:g}"

    amplitudes = block.amplitudes if isinstance(block, PythonPopulation) else None
    if amplitudes:
        expansions = None
        words = SourceWords(place="with a given law of amplitudes")
    else:
        expansions = expansions_of(cosmology)
        words = SourceWords(
            place=place_words,
            evolution=_evolution_in_words(block.evolution),
            horizon=horizon_words,
            energy=energy_words,
            follows_star_formation=isinstance(block.evolution, str),
        )
    return Population(
        name=block.name,
        waveforms=_waveform_shares(block.waveform),
        energies=energies,
        expansions=expansions,
        evolution=block.evolution,
        max_redshift=block.max_redshift or Population.max_redshift,
        distances=distances,
        amplitudes=amplitudes,
        words=words,
    )


def _waveform_shares(waveform: str | dict[str, float] | None) -> dict[str, float]:
    """Give each of a block's waveforms its share of the sources. The shares add up to 1."""
    if waveform is None:
        return {}
    if isinstance(waveform, str):
        return {waveform: 1.0}
    total = sum(waveform.values())
    return {name: share / total for name, share in waveform.items()}


def _evolution_in_words(evolution: str | float | None) -> str:
    if evolution is None:
        return ""
    if isinstance(evolution, str):
        return f"at a rate that follows {STAR_FORMATION}"
    return f"at a rate that goes as 1 + z to the power {evolution:g}"


def _energies(energy: str | EnergyDistribution | None) -> tuple[Energies | None, str]:
    """Turn a block's `energy` into energies in solar masses, and describe them."""
    if energy is None:
        return None, ""
    if isinstance(energy, str):
        masses = _solar_masses(energy)
        return Energies.one(masses), f"each radiating {masses:.4g} Msun c^2"
    if energy.range is None or energy.index is None:
        assert energy.median is not None
        assert energy.width is not None
        median = _solar_masses(energy.median)
        spread = f"width {energy.width:g} in ln E"
        words = f"with log-normal energies of median {median:.4g} Msun c^2 and {spread}"
        return Energies.log_normal(median, energy.width), words
    low, high = map(_solar_masses, energy.range)
    span = f"from {low:.4g} Msun c^2 to {high:.4g} Msun c^2"
    words = f"with a power law of energies, of index {energy.index:g}, {span}"
    return Energies.power_law(energy.index, low, high), words


def _solar_masses(energy: str) -> float:
    return in_solar_masses(as_energy(energy))


def _distances(
    distance: str | DistanceTable | None, cosmology: str, side_files: SideFiles
) -> tuple[Distances | None, str]:
    """Read a block's `distance`, and describe it. Without one, the sources fill all space."""
    if distance is None:
        volume = "Euclidean space" if cosmology == EUCLIDEAN else "comoving volume"
        return None, f"uniform in {volume}"
    if isinstance(distance, str):
        length = as_distance(distance)
        return Distances.one(length.to_value(u.Mpc)), f"at {length:g}"
    distances = side_files.distances(distance, cosmology)
    if distances.are_continuous:
        median = np.interp(0.5, distances.shares, distances.megaparsecs) * u.Mpc
        return distances, f"at tabulated distances with a median of {in_suitable_unit(median):.3g}"
    return distances, f"at {len(distances.shares):,} listed distances"
