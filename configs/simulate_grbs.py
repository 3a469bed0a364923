"""Writes the files of a simulated search at the times of 100 gamma-ray bursts, for grbs.toml.

Run it as `python configs/simulate_grbs.py`. No burst here is real, and none has a signal.
"""

import csv
import sys
from pathlib import Path

import numpy as np

import estlimits as el

BURSTS = 100
INJECTIONS = 1000
WAVEFORMS = {"SGC150Q9": 150, "SGC300Q9": 300}
ENERGY = "0.01 Msun"
# The search saves no event below this statistic.
THRESHOLD = 6.0


def loudest_of_windows(count, glitch_chance, rng):
    """Draw the loudest statistic of noise in some windows: a steep law, and a few glitches."""
    steady = 5.7 + rng.exponential(0.35, count)
    glitches = THRESHOLD * rng.random(count) ** -0.25
    return np.where(rng.random(count) < glitch_chance, glitches, steady).round(3)


def injections_of(hertz, noise_level, rng):
    """Draw distances round the search's reach, and the statistic that each is recovered with."""
    hrss_at_threshold = noise_level * 6e-23 * (1 + (hertz / 500) ** 2) ** 0.5
    reach = el.hrss_to_distance(hrss_at_threshold, f"{hertz} Hz", energy=ENERGY)
    megaparsecs = reach.to_value("Mpc") * np.exp(rng.uniform(-3, 1, INJECTIONS))
    response = np.exp(0.25 * rng.standard_normal(INJECTIONS))
    statistic = THRESHOLD * response * reach.to_value("Mpc") / megaparsecs
    return megaparsecs, statistic + rng.standard_normal(INJECTIONS)


def simulate(rng):
    """Give the rows of each file, under its name."""
    files = {
        "targets": [("target", "gps", "trials", "window_s", "distance_mpc")],
        "offsource": [("target", "stat")],
        "onsource": [("target", "stat")],
        "injections": [("target", "waveform", "distance_mpc", "stat")],
    }
    times = np.sort(rng.integers(1_370_000_000, 1_400_000_000, BURSTS))
    for number, time in enumerate(times, 1):
        name = f"SIM{number:03}"
        trials = rng.integers(500, 3000)
        # As for real bursts, the distance of most is not known.
        distance = round(600 * rng.random() ** (1 / 2), 1) if rng.random() < 0.3 else ""
        files["targets"].append((name, time, trials, 660, distance))

        onsource, *offsource = loudest_of_windows(1 + trials, rng.uniform(0, 0.02), rng)
        files["offsource"] += [(name, loudest) for loudest in offsource if loudest >= THRESHOLD]
        if onsource >= THRESHOLD:
            files["onsource"].append((name, onsource))

        noise_level = np.exp(0.35 * rng.standard_normal())
        for waveform, hertz in WAVEFORMS.items():
            for far, statistic in zip(*injections_of(hertz, noise_level, rng), strict=True):
                recovered = f"{statistic:.3f}" if statistic >= THRESHOLD else ""
                files["injections"].append((name, waveform, f"{far:.5g}", recovered))
    return files


def main():
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "grbs"
    folder.mkdir(exist_ok=True)
    for name, rows in simulate(np.random.default_rng(1)).items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    print(f"Wrote {BURSTS} simulated bursts to {folder}")


if __name__ == "__main__":
    main()
