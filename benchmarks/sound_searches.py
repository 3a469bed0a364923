"""Made-up searches with nothing wrong in them, to count how often the checks warn all the same."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

import estlimits as el
from estlimits._tools.segments import Segments
from estlimits.checks import check_campaign
from estlimits.checks.draws import check_groups, check_sets
from estlimits.checks.events import check_events, check_repeats
from estlimits.checks.recovery import check_rate_unit, check_stretches_of_time
from estlimits.config.loading import load_config, to_toml
from estlimits.loading.inputs import load_inputs
from estlimits.measurements.campaign import bind
from estlimits.simulation import NoiseLaw

# The checks were adjusted on lower seeds, so these are fresh.
SEEDS = range(100_000, 105_000)
SEEDS_WITH_FILES = range(200_000, 200_300)
# Ways to turn a signal-to-noise ratio into a statistic. Each rises, and none changes a rank.
SCALES = (lambda snr: snr, np.square, np.log, lambda snr: snr / (1 + snr / 40))


def sound_search(seed: int) -> tuple[el.Background, el.ZeroLag, el.Injections]:
    """Its noise law, sizes, statistic, rounding and campaign all change with the seed."""
    rng = np.random.default_rng(seed)
    law = (NoiseLaw.heavy_tail, NoiseLaw.steep)[rng.integers(2)]
    noise = law(rate=rng.choice([5, 30, 100]) / u.yr)
    scale, digits = SCALES[rng.integers(len(SCALES))], rng.choice([3, 6, 15])

    def as_saved(snr: np.ndarray) -> np.ndarray:
        return np.round(scale(snr), digits)

    slides = noise.background(rng.choice([400, 1000]) * u.yr, rng)
    background = el.Background(as_saved(slides.statistic), slides.livetime)
    zerolag = el.ZeroLag(as_saved(noise.zerolag("1 yr", rng).statistic), "1 yr")

    count = int(rng.choice([300, 1000, 5000]))
    low, high = 1e-23 * rng.uniform(2, 5), 1e-23 * rng.uniform(100, 3000)
    distribution = rng.choice(["log-uniform", "uniform-distance", "uniform-volume", "grid"])
    hrss = _amplitudes(distribution, low, high, count, rng)
    # Direction and tilt spread the response over a factor of several.
    snr = hrss / 1e-23 * rng.beta(2, 3, count) * 2 + rng.standard_normal(count)
    is_found = (snr >= 8) & (rng.random(count) < rng.uniform(0.92, 1))
    statistic = np.where(is_found, as_saved(np.maximum(snr, 8)), np.nan)
    lists_missed = distribution == "grid" or rng.random() < 0.7 or is_found.sum() < 2
    listed = np.ones(count, bool) if lists_missed else is_found
    injections = el.Injections.from_hrss(
        hrss[listed],
        statistic[listed],
        frequency="153 Hz",
        distribution=str(distribution),
        range=None if distribution == "grid" else (low, high),
        injected=None if lists_missed else count,
    )
    return background, zerolag, injections


def warnings_on(seed: int) -> list[str]:
    background, zerolag, injections = sound_search(seed)
    rng, count = np.random.default_rng([seed, 1]), len(injections)
    try:
        doubts = [
            *check_events(background, zerolag.livetime, zerolag),
            *check_campaign(bind(el.Search(background, zerolag.livetime), injections)),
            *check_stretches_of_time(injections, rng.uniform(0, 1e6, count)),
            *check_groups(injections, rng.integers(5, size=count), "files", ""),
            *check_sets(injections, rng.integers(5, size=count)),
            *check_repeats(np.sort(background.statistic)[-300:], "background"),
            *check_repeats(zerolag.statistic, "zero-lag"),
            *_rate_doubts(background, zerolag, injections),
        ]
    except el.InputError as refusal:
        return [f"refused: {refusal}"]
    return [doubt.message for doubt in doubts]


def save_sound_search(seed: int, folder: Path) -> Path:
    """Save a search with its side files, in forms that change with the seed. Give its config."""
    rng = np.random.default_rng([seed, 2])
    files = _Files(folder, rng)
    edges = rng.integers(1.12e9, 1.4e9) + np.cumsum(rng.integers(600, 100_000, 2 * 400))
    analysed = Segments.of(edges[::2], edges[1::2])
    law = (NoiseLaw.heavy_tail, NoiseLaw.steep)[rng.integers(2)]
    noise = law(rate=rng.choice([5, 30, 100]) / u.yr)

    slides = noise.background(100 * u.yr, rng).statistic
    background = {"time": _times_in(analysed, len(slides), rng), "stat": slides}

    # A catalog lists signals from before and after the search, and some that it did not find.
    signals = _times_in(analysed, rng.integers(1, 4), rng)
    unseen = rng.uniform(edges[0] - 3e7, edges[-1] + 3e7, rng.choice([0, 10, 90]))
    events = noise.zerolag(analysed.duration * u.s, rng).statistic
    zerolag = {
        "time": np.append(_times_in(analysed, len(events), rng), signals),
        "stat": np.append(events, rng.uniform(15, 30, len(signals))),
    }

    hrss = _amplitudes("log-uniform", 3e-23, 1e-20, 1000, rng)
    snr = hrss / 1e-23 * rng.beta(2, 3, len(hrss)) * 2 + rng.standard_normal(len(hrss))
    injections = {
        "time": _times_in(analysed, len(hrss), rng),
        "hrss": hrss,
        "stat": np.where(snr >= 8, snr, np.nan),
    }
    config = {
        "background": {"file": files.table("background", background), "livetime": "100 yr"},
        "zerolag": {
            "file": files.table("zerolag", zerolag),
            "livetime": {"segments": files.segments("segments", analysed)},
            "vetoes": [files.vetoes(analysed)],
            "known": files.known(np.sort(np.append(signals, unseen))),
        },
        "injections": [
            {
                "file": files.table("injections", injections),
                "distribution": "log-uniform",
                "frequency": "153 Hz",
            }
        ],
        "population": [{"name": "galaxies", "distance": files.galaxies()}],
        "limit": {"seed": seed},
    }
    path = folder / "limits.toml"
    path.write_text(to_toml(config))
    return path


def warnings_on_files(seed: int) -> list[str]:
    """Give what the checks say as a saved search is loaded."""
    with tempfile.TemporaryDirectory() as folder:
        config = save_sound_search(seed, Path(folder))
        try:
            inputs = load_inputs(load_config(config))
        except el.InputError as refusal:
            return [f"refused: {refusal}"]
    return [doubt.message for doubt in inputs.doubts]


def false_warnings() -> Iterator[str]:
    """How often the checks on the inputs warn of a simulated search that is sound."""
    yield from _counted([warnings_on(seed) for seed in SEEDS], "sound searches")
    found = [warnings_on_files(seed) for seed in SEEDS_WITH_FILES]
    yield from _counted(found, "sound searches with side files")


def _counted(found: list[list[str]], what: str) -> Iterator[str]:
    yield f"{sum(map(bool, found))} of {len(found)} {what} get a warning or a refusal"
    for start, count in Counter(
        warning.lstrip("0123456789 ")[:50] for some in found for warning in some
    ).items():
        yield f"{count} of them: {start}"


class _Files:
    """Saves a search's files, each in a sound form that is drawn at random."""

    def __init__(self, folder: Path, rng: np.random.Generator) -> None:
        self.folder = folder
        self.rng = rng

    def table(self, name: str, columns: dict[str, Any], needs_header: bool = True) -> str:
        delimiter = self._one_of(",", " ", "\t", ";")
        lines = self._one_of([], ["# Made for a test"], ["# H1 (Hanford)", "#"])
        if needs_header or self.rng.random() < 0.5:
            lines.append(self._one_of("", "# ") + delimiter.join(columns))
        rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        lines += [delimiter.join(map(str, row)) for row in rows]
        path = self.folder / f"{name}.txt"
        path.write_text("\n".join(lines) + "\n", newline=self._one_of("\n", "\r\n"))
        return path.name

    def segments(self, name: str, time: Segments) -> str:
        edges = {"start": time.starts, "end": time.ends}
        durations = time.ends - time.starts
        by_position = self._one_of(
            edges,
            edges | {"duration": durations},
            {"seg": np.arange(len(durations))} | edges | {"duration": durations},
        )
        by_name = self._one_of(
            {"gps_start": time.starts, "duration": durations},
            {"start[s]": time.starts, "stop[s]": time.ends},
            {"ifo": np.repeat(["H1", "L1"], len(durations))}
            | {key: np.tile(values, 2) for key, values in edges.items()},
        )
        if self.rng.random() < 0.5:
            return self.table(name, by_name)
        return self.table(name, by_position, needs_header=False)

    def vetoes(self, analysed: Segments) -> str | dict[str, str]:
        count = self._one_of(5, 100, 1000)
        centres = np.sort(_times_in(analysed, count, self.rng))
        if self.rng.random() < 0.5:
            half_widths = self.rng.uniform(1, 400, count).round()
            return self.segments(
                "vetoes", Segments.of(centres - half_widths, centres + half_widths)
            )
        gates = {
            "centre": centres,
            "half_width": self.rng.integers(2, 32, count) / 16,
            "taper": np.full(count, 0.5),
        }
        return {"file": self.table("gates", gates, needs_header=False), "format": "gates"}

    def known(self, times: np.ndarray) -> str:
        names = [f"GW{200100 + number}" for number in range(len(times))]
        columns = self._one_of(
            {"gps": times.round(3)},
            {"name": names, "time": times.round(2)},
            {
                "commonName": names,
                "GPS": times.round(1),
                "snr": self.rng.uniform(8, 30, len(times)),
            },
        )
        return self.table("known", columns, needs_header=False)

    def galaxies(self) -> dict[str, str]:
        count = self._one_of(10, 300)
        megaparsecs = 30 * self.rng.random(count) ** (1 / 3)
        log_masses = self.rng.normal(9, 1, count)
        columns, keys = self._one_of(
            ({"distance[Mpc]": megaparsecs}, {}),
            (
                {"dist": 1e3 * megaparsecs, "mass": 10**log_masses},
                {"unit": "kpc", "weight": "mass"},
            ),
            ({"d_Mpc": megaparsecs, "logM": log_masses}, {"log10_weight": "logM"}),
            ({"z": megaparsecs / 4400}, {"redshift": "z"}),
            ({"distance_modulus": 25 + 5 * np.log10(megaparsecs)}, {}),
        )
        names = [f"NGC{number}" for number in range(count)]
        return {"file": self.table("galaxies", {"name": names} | columns)} | keys

    def _one_of(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]


def _times_in(time: Segments, count: int, rng: np.random.Generator) -> np.ndarray:
    durations = time.ends - time.starts
    which = rng.choice(len(durations), count, p=durations / durations.sum())
    return rng.uniform(time.starts[which], time.ends[which]).round(4)


def _rate_doubts(
    background: el.Background, zerolag: el.ZeroLag, injections: el.Injections
) -> list[el.Doubt]:
    """On the same search, as a pipeline would release it: with false-alarm rates alone."""
    own = el.Part(background, zerolag.livetime)
    events, found = (own._on_common_scale(one.statistic) for one in (zerolag, injections))
    part = el.Part(None, zerolag=el.ZeroLag(events, zerolag.livetime))
    return check_rate_unit(events, part, "event") + check_rate_unit(found, part, "injection")


def _amplitudes(
    distribution: str, low: float, high: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    if distribution == "grid":
        return rng.choice(np.exp(np.arange(np.log(low), np.log(high), np.log(2) / 2)), count)
    if distribution == "log-uniform":
        return np.exp(rng.uniform(np.log(low), np.log(high), count))
    power = -1 if distribution == "uniform-distance" else -3
    return rng.uniform(high**power, low**power, count) ** (1 / power)
