"""Targeted searches: whether FAPs and limits hold on simulated ones, and what a large one costs."""

import math
import resource
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.csv

import estlimits as el
from benchmarks.measuring import python_from_small_parent, result
from estlimits._tools.arrays import Floats
from estlimits.config.loading import load_any_config
from estlimits.loading.side_files import SideFiles
from estlimits.loading.sources import campaign_source
from estlimits.readers.injections.reading import read_campaign
from estlimits.targeted.loading import as_period
from estlimits.targeted.reading import read_target_list, read_windows

THRESHOLD = 6.0
INJECTED_ENERGY = 0.01
_CONFIG = """
[targets]
file = "targets.csv"
threshold = 6
[background]
file = "offsource.csv"
[zerolag]
file = "onsource.csv"
[[injections]]
file = "injections.csv"
distance = "distance_mpc"
energy = "0.01 Msun"
[limit]
solver = "exact"
kind = "observed"
"""


@dataclass(frozen=True)
class MadeUp:
    """Targets at 100 to 400 Mpc. One of 0.01 M☉c² at 100 Mpc has a statistic of about 8."""

    count: int = 10
    trials: int = 500
    glitches: float = 0.0
    injections: int = 600

    @property
    def distances(self) -> Floats:
        return np.linspace(100, 400, self.count)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the loudest statistic of some windows. About half are above the threshold."""
        steady = THRESHOLD - 0.3 + rng.exponential(0.4, count)
        loud = THRESHOLD * rng.random(count) ** -0.3
        return np.where(rng.random(count) < self.glitches, loud, steady)

    def signal(self, distance: Floats, energy: float, rng: np.random.Generator) -> Floats:
        response = np.exp(0.3 * rng.standard_normal(len(distance)))
        return 800 * math.sqrt(energy / INJECTED_ENERGY) * response / distance

    def campaign(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw injections' distances, and their statistics with NaN for the missed."""
        distance = np.exp(rng.uniform(np.log(5), np.log(500), self.injections))
        statistic = self.signal(distance, INJECTED_ENERGY, rng)
        return distance, np.where(statistic >= THRESHOLD, statistic, np.nan)

    def targets(
        self, rng: np.random.Generator, energy: float = 0, fraction: float = 1
    ) -> list[el.Target]:
        """Draw a whole search, in which this fraction of the targets emit this energy."""
        signals = self.signal(self.distances, energy, rng) * (rng.random(self.count) < fraction)
        targets = []
        for index, far in enumerate(self.distances):
            injections = {}
            if self.injections:
                distance, statistic = self.campaign(rng)
                injections["w"] = el.Injections.from_distance(
                    distance * u.Mpc, statistic, distribution="log-uniform"
                )
            target = el.Target(
                str(index),
                onsource=[signals[index], *self.noise(1, rng)],
                offsource=self.noise(self.trials, rng),
                trials=self.trials,
                threshold=THRESHOLD,
                distance=far * u.Mpc,
                injections=injections,
                weight=1 if self.injections else (100 / far) ** 3,
            )
            targets.append(target)
        return targets


def false_alarms() -> Iterator[str]:
    """the share of 4000 searches of noise alone that reach each FAP, with weights"""
    made_up = MadeUp(glitches=0.02, injections=0)
    rng = np.random.default_rng(20_000)
    searches = [el.targeted_search(made_up.targets(rng)) for _ in range(4000)]
    for index, test in enumerate(("let", "est")):
        faps = np.array([search.tests[index].fap for search in searches])
        for claimed in (0.01, 0.1):
            error = math.sqrt(claimed * (1 - claimed) / len(faps))
            yield result(f"{test} at {claimed}", np.mean(faps <= claimed), f"error {error:.4f}")


def coverage() -> Iterator[str]:
    """the share of 300 searches with signals whose observed 90% limit is below the truth"""
    bright = {"name": "bright", "energy": "0.1 Msun"}
    searches = 300
    for glitches in (0, 0.02):
        made_up = MadeUp(glitches=glitches)
        for truth, keys in (("energy", {"energy": 0.02}), ("fraction", {"fraction": 0.6})):
            rng = np.random.default_rng(30_000)
            wrong = np.zeros(2)
            for _ in range(searches):
                found = el.targeted_search(
                    made_up.targets(rng, **{"energy": 0.1} | keys),
                    kind="observed",
                    energy=f"{INJECTED_ENERGY} Msun",
                    populations=bright if truth == "fraction" else (),
                    solver="exact",
                )
                limits = found.populations or found.energy_limits
                wrong += [(getattr(limit, truth) or math.inf) < keys[truth] for limit in limits]
            shares = wrong / searches
            yield f"{truth}, {glitches:.0%} glitches: LET {shares[0]:.3f}, EST {shares[1]:.3f}"
    yield f"the Monte Carlo error at 0.1 is {math.sqrt(0.09 / searches):.3f}"


def cost() -> Iterator[str]:
    """300 targets, with 10⁴ trials and 10 waveforms of 2000 injections each"""
    figures = {}
    for count in (30, 300):
        with tempfile.TemporaryDirectory() as folder:
            config = _write_search(Path(folder), MadeUp(count, trials=10_000, injections=2000))
            script = f"from benchmarks.targeted import measure; measure({str(config)!r})"
            figures[count] = list(map(float, python_from_small_parent("-c", script).split()))
    reading, whole, megabytes = figures[300]
    detail = f"{whole:.1f} s against {reading:.1f} s"
    yield result("the run's time over that of reading its files", whole / reading, detail, most=5)
    yield result("its peak memory in MB", megabytes, most=2000)
    yield result("its time over that of 30 targets", whole / figures[30][1])


def measure(path: str) -> None:
    """Print the CPU time of reading a search's files and of its run, and the peak memory in MB."""
    start = time.process_time()
    el.save(el.run(path), Path(path).with_name("output"), report=False)
    whole = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    config = load_any_config(path)
    period = as_period(config)
    start = time.process_time()
    listed, _ = read_target_list(config.targets, config.limit.cosmology)
    read_windows(period, config.background, listed)
    read_windows(period, config.zerolag, listed)
    source = campaign_source(period, config.injections[0], SideFiles())
    read_campaign(source, "injections")
    source.tables[0].column("target", "text")
    print(time.process_time() - start, whole, megabytes)


def _write_search(folder: Path, made_up: MadeUp) -> Path:
    rng = np.random.default_rng(0)
    names = np.array([f"T{index}" for index in range(made_up.count)])
    waveforms = np.array([f"SG{hertz}Q9" for hertz in range(100, 1100, 100)])
    offsource = made_up.noise(made_up.count * made_up.trials, rng).round(4)
    is_saved = offsource >= THRESHOLD
    campaigns = [made_up.campaign(rng) for _ in range(made_up.count * len(waveforms))]
    distance, statistic = np.concatenate(campaigns, axis=1).round(4)
    tables = {
        "targets": {
            "target": names,
            "trials": np.full(made_up.count, made_up.trials),
            "distance_mpc": made_up.distances,
        },
        "offsource": {
            "target": np.repeat(names, made_up.trials)[is_saved],
            "stat": offsource[is_saved],
        },
        "onsource": {"target": names, "stat": made_up.noise(made_up.count, rng)},
        "injections": {
            "target": np.repeat(names, len(waveforms) * made_up.injections),
            "waveform": np.tile(np.repeat(waveforms, made_up.injections), made_up.count),
            "distance_mpc": distance,
            "stat": pa.array(statistic, from_pandas=True),
        },
    }
    options = pyarrow.csv.WriteOptions(quoting_style="none")
    for name, columns in tables.items():
        pyarrow.csv.write_csv(pa.table(columns), folder / f"{name}.csv", options)
    (folder / "limits.toml").write_text(_CONFIG)
    return folder / "limits.toml"
