"""Beside PyGRB: how near each rule comes to a true exclusion distance, and whose run is faster."""

import json
import math
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path

import astropy.units as u
import numpy as np
from scipy import optimize, stats

import estlimits as el
from benchmarks.measuring import DATA, fastest, is_installed, python, result
from estlimits.readers.pipelines.pygrb import read_pygrb
from estlimits.readers.pipelines.pygrb_folders import files_of_target
from estlimits.sensitivities.efficiency import Efficiency

CAMPAIGNS = 200
SIZES = (240, 1000, 2500)
# In Mpc. These, and the first number of bins, are as in the sample's NSBH set.
NEAREST = 200.0
FARTHEST = 2400.0
BINS = (8, 20)
ONSOURCE_SNR = 6.0
# Each population's largest inclination in degrees, and the SNR of a face-on source at 1 Mpc.
POPULATIONS = {"within 30° of face-on": (30, 8500.0), "of any inclination": (90, 16000.0)}

_SAMPLES = DATA.with_name("samples") / "searches" / "pygrb"
_TARGETS = ("SIMA", "SIMC")
# Left alone, astropy would try to download tables of the Earth's rotation.
_OFFLINE = (
    "import runpy, sys; from astropy.utils import iers; "
    "iers.conf.auto_download = False; iers.conf.auto_max_age = None; "
    "del sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')"
)


def run() -> Iterator[str]:
    """90% distances of simulated campaigns over the true one; and PyGRB's time over ours"""
    yield from _accuracy()
    yield from _speed()


def binned_distance(
    distances: np.ndarray, is_found: np.ndarray, edges: np.ndarray, level: float = 0.9
) -> float:
    """Give PyGRB's exclusion distance with no calibration or waveform error, or NaN for none.

    It is where the binned efficiency, less 1.28 of its Wilson error, first falls below the level.
    """
    made, _ = np.histogram(distances, edges)
    found, _ = np.histogram(distances[is_found], edges)
    with np.errstate(invalid="ignore"):
        efficiency = found / made
        lowest = (found + 0.5 - np.sqrt(found * (1 - efficiency) + 0.25)) / (made + 1)
    cautious = efficiency - stats.norm.isf(0.1) * (efficiency - lowest)
    # PyGRB makes up missed injections beyond the farthest, so its curve always falls.
    cautious = np.append(cautious, 0)
    middles = edges + (edges[1] - edges[0]) / 2
    first = int(np.argmax(cautious < level))
    if first == 0:
        return math.nan
    pair = [first, first - 1]
    return float(np.interp(level, cautious[pair], middles[pair]))


def _fitted_distance(distances: np.ndarray, snrs: np.ndarray) -> float:
    """Give our 90% distance, or NaN for none."""
    injections = el.Injections.from_distance(
        distances * u.Mpc, snrs, distribution="uniform-distance"
    )
    level = Efficiency.fitted(injections, snrs, np.array([ONSOURCE_SNR])).level(0.9)
    return math.nan if level is None else math.exp(-level.loudness)


def _expected_power(face_on: float, cosines: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Give a binary's squared SNR in a network that sees both polarisations equally."""
    return (face_on / distances) ** 2 * (((1 + cosines**2) / 2) ** 2 + cosines**2) / 2


def _true_distance(least_cosine: float, face_on: float) -> float:
    """Find by quadrature where 90% of sources are louder than the on-source event."""
    cosines = least_cosine + (1 - least_cosine) * (np.arange(2000) + 0.5) / 2000

    def excess(distance: float) -> float:
        power = _expected_power(face_on, cosines, np.array(distance))
        return stats.ncx2.sf(ONSOURCE_SNR**2, 4, power).mean() - 0.9

    return optimize.brentq(excess, NEAREST, FARTHEST)


def _accuracy() -> Iterator[str]:
    """Draw campaigns of each population and size, and set each rule against the truth."""
    for name, (inclination, face_on) in POPULATIONS.items():
        least_cosine = math.cos(math.radians(inclination))
        truth = _true_distance(least_cosine, face_on)
        for size in SIZES:
            rng = np.random.default_rng([inclination, size])
            estimates = []
            for _ in range(CAMPAIGNS):
                distances = rng.uniform(NEAREST, FARTHEST, size)
                power = _expected_power(face_on, rng.uniform(least_cosine, 1, size), distances)
                # In Gaussian noise, the squared coherent SNR has four degrees of freedom.
                snrs = np.sqrt(rng.noncentral_chisquare(4, power))
                row = [_fitted_distance(distances, snrs)]
                for bins in BINS:
                    edges = np.linspace(NEAREST, FARTHEST, bins + 1)
                    row.append(binned_distance(distances, snrs > ONSOURCE_SNR, edges))
                estimates.append(row)
            yield f"{CAMPAIGNS} campaigns of {size} sources {name}; the truth is {truth:.0f} Mpc"
            rules = ["ours", *(f"PyGRB's, in {bins} bins" for bins in BINS)]
            for rule, of_rule in zip(rules, np.transpose(estimates), strict=True):
                yield "  " + _scatter(rule, of_rule / truth)


def _scatter(rule: str, ratios: np.ndarray) -> str:
    """Say how far one rule's distances lie from the truth, which is a ratio of 1."""
    given = ratios[~np.isnan(ratios)]
    rms = 100 * np.sqrt(np.mean((given - 1) ** 2))
    detail = (
        f"mean {given.mean() - 1:+.1%}; too far in {np.mean(given > 1):.0%}; "
        f"no distance in {len(ratios) - len(given)}"
    )
    return result(f"{rule}, rms error in %", rms, detail)


def _speed() -> Iterator[str]:
    """Time both on the sample folders, and check our rendering of PyGRB's rule against it."""
    if not is_installed("pycbc"):
        yield "the timing is skipped: PyCBC is not installed"
        return
    if not all((_SAMPLES / target).is_dir() for target in _TARGETS):
        yield f"the timing is skipped: {_SAMPLES} lacks SIMA or SIMC; see ESTLIMITS_DATA"
        return
    with tempfile.TemporaryDirectory() as temporary:
        output = Path(temporary)
        config = output / "limits.toml"
        config.write_text(f"[targets]\npygrb = {json.dumps(str(_SAMPLES / 'SIM[AC]'))}\n")
        commands = [command for name in _TARGETS for command in _commands(_SAMPLES / name, output)]

        def run_pygrb() -> None:
            for program, *flags in commands:
                python("-c", _OFFLINE, Path(sysconfig.get_path("scripts"), program), *flags)

        def run_ours() -> None:
            # A new folder each time, so that nothing is resumed.
            folder = tempfile.mkdtemp(dir=output)
            python("-m", "estlimits", "run", config, "--no-report", "--output", folder)

        theirs, ours = fastest(run_pygrb, run_ours, repeats=2)
        yield _check_of_the_rule(output)
    detail = f"{len(commands)} commands in {theirs:.1f} s, against one in {ours:.1f} s"
    yield result("times faster than PyGRB on SIMA and SIMC", theirs / ours, detail, least=1)


def _commands(folder: Path, output: Path) -> Iterator[list[object]]:
    """Give the fewest commands for PyGRB's p-value and exclusion distances, with no plot."""
    files = files_of_target(folder, closed_box=False)
    (bank,) = folder.glob("datafind/*BANK*")
    shared = ["-F", files.offsource, "--onsource-file", files.onsource, "--bank-file", bank]
    shared += ["--seg-files", files.buffer, files.stretch, files.window, "--slide-id=all"]
    if files.vetoes:
        shared += ["--veto-file", files.vetoes]
    yield [
        "pycbc_pygrb_page_tables",
        *shared,
        f"--loudest-onsource-trig-output-file={output / 'loudest.html'}",
        f"--loudest-onsource-trig-h5-output-file={output / 'loudest.h5'}",
    ]
    for name, injections in read_pygrb(folder).injections.items():
        edges = _edges(injections.distance)
        yield [
            "pycbc_pygrb_efficiency",
            *shared,
            f"--found-missed-file={files.injections[name]}",
            f"--lower-inj-dist={edges[0]}",
            f"--upper-inj-dist={edges[-1]}",
            f"--num-bins={len(edges) - 1}",
            "--trial-name=onsource",
            f"--exclusion-dist-output-file={output / f'{files.name}-{name}.json'}",
        ]


def _edges(distances: np.ndarray) -> np.ndarray:
    """Give the edges of even bins round some injections."""
    return np.linspace(math.floor(distances.min()), math.ceil(distances.max()), BINS[0] + 1)


def _check_of_the_rule(output: Path) -> str:
    """Set `binned_distance` against what PyGRB has just written for SIMA, which has no vetoes."""
    target = read_pygrb(_SAMPLES / "SIMA")
    differences = []
    for name, injections in target.injections.items():
        theirs = json.loads((output / f"SIMA-{name}.json").read_text())
        is_found = injections.statistic > target.onsource.max()
        edges = _edges(injections.distance)
        for level in (0.5, 0.9):
            rendered = binned_distance(injections.distance, is_found, edges, level)
            differences.append(abs(rendered / theirs[f"{level:.0%}"] - 1))
    label = "our rendering of its rule differs from PyGRB on SIMA by at most, in %"
    return result(label, round(100 * np.max(differences), 6), most=0.1)
