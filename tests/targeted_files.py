"""The files of a small simulated targeted search, whose p-values can be counted by hand."""

from pathlib import Path

import numpy as np

from helpers import write_csv

TRIALS = 999
# Each target's off-source has the statistics 6.00, 6.01, ..., 9.99.
ONSOURCE = {"A": 9.955, "B": 9.005, "C": 7.505}
DISTANCES = {"A": 40, "B": 60, "C": "", "D": 100, "E": 80}
CONFIG = """
title = "A small targeted search"
targets = {file = "targets.csv", simulated = true}
background = {file = "offsource.csv"}
zerolag = {file = "onsource.csv"}
injections = [{file = "injections.csv", distance = "distance_mpc", energy = "0.01 Msun"}]
population = [{name = "bright", energy = "1 Msun"}]
limit = {solver = "exact", seed = 1, fap_threshold = 0.01}
"""


def write_search(folder, *, distances=DISTANCES, waveforms=("SG150Q9", "SG300Q9"), count=400):
    """Write the search into a folder, and give its config. The last target lacks a waveform."""
    folder = Path(folder)
    names = list(distances)
    write_csv(
        folder / "targets.csv",
        target=names,
        trials=[TRIALS] * len(names),
        distance_mpc=list(distances.values()),
    )
    offsource = np.arange(600, 1000) / 100
    write_csv(
        folder / "offsource.csv",
        target=np.repeat(names, len(offsource)),
        stat=np.tile(offsource, len(names)),
    )
    write_csv(folder / "onsource.csv", target=names[:3], stat=list(ONSOURCE.values()))

    rng = np.random.default_rng(1)
    pairs = [(name, waveform) for name in names for waveform in waveforms][:-1]
    targets, shapes = (np.repeat(column, count) for column in zip(*pairs, strict=True))
    distance = np.exp(rng.uniform(0, np.log(1000), len(targets)))
    reach = 600 / (1 + np.array([waveforms.index(shape) for shape in shapes]))
    statistic = reach / distance * rng.lognormal(0, 0.3, len(targets))
    write_csv(
        folder / "injections.csv",
        target=targets,
        waveform=shapes,
        distance_mpc=distance,
        stat=np.where(statistic > 6, statistic, np.nan),
    )
    (folder / "limits.toml").write_text(CONFIG)
    return folder / "limits.toml"
