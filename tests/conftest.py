import json
import signal
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import settings

from benchmarks.made_up_slides import NOISES
from estlimits.cli import main
from helpers import DATA, config_of_slides, log_uniform_hrss, noise, recovered, require, write_csv

settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def approx(expected, rel=None, abs=None, nan_ok=False):
    """Compare as `pytest.approx` does, but with no absolute tolerance unless one is given.

    Its default of 1e-12 would take any two strains for equal.
    """
    if abs is None:
        abs = 0
        rel = 1e-6 if rel is None else rel
    return _lenient_approx(expected, rel, abs, nan_ok)


_lenient_approx = pytest.approx
pytest.approx = approx

CONFIG = """
title = "A small search"

[background]
file = "background.csv"
livetime = "1000 yr"

[zerolag]
file = "zerolag.csv"
livetime = "1 yr"

[[injections]]
file = "injections.csv"
distribution = "log-uniform"
range = [2e-23, 2e-20]

[limit]
seed = 1

[robbins_monro]
tolerance = 0.02
"""


@pytest.fixture(scope="session")
def data():
    require(DATA.is_dir(), "the public data files are absent; set ESTLIMITS_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def samples():
    folder = DATA.with_name("samples")
    require(folder.is_dir(), "the pipelines' sample files are absent; see ESTLIMITS_DATA")
    return folder


@pytest.fixture(scope="session")
def storms(tmp_path_factory):
    """Give the config of simulated noise with 2002 slides, in whose zero-lag two storms meet.

    The EST's formula calls this zero-lag a detection, but eight slides are as significant.
    """
    stormy = replace(NOISES["half an hour of glitches once a day"], storm_snr=12)
    folder = tmp_path_factory.mktemp("storms")
    return config_of_slides(folder, stormy.coincidences(seed=1), zerolag=783)


@pytest.fixture
def search(tmp_path, monkeypatch):
    """A simulated search's files and limits.toml, in the working folder."""
    monkeypatch.chdir(tmp_path)
    hrss = log_uniform_hrss(4000)
    write_csv("background.csv", stat=noise(5000))
    write_csv("zerolag.csv", stat=[8.2, 8.5, 9.1, 9.6])
    write_csv(
        "injections.csv",
        waveform=np.repeat(["SG153Q9", "SG554Q9"], 2000),
        hrss=hrss,
        stat=recovered(hrss),
    )
    (tmp_path / "limits.toml").write_text(CONFIG)
    return tmp_path


@pytest.fixture
def interruptible():
    """A shell's background job ignores SIGINT, and so would every process that it starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status in (0, 3), self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def assert_refused(self, *words):
        assert self.status == 2
        assert self.out == ""
        assert self.err.startswith("error: ")
        assert self.err.count("\n") == 1
        for word in words:
            assert word in self.err


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command line in this process. Keywords are overrides, with __ for the dot."""

    def call(*arguments, **overrides):
        words = [f"--set={key.replace('__', '.')}={value}" for key, value in overrides.items()]
        monkeypatch.setattr(sys, "argv", ["estlimits", *map(str, arguments), *words])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main()
        return Outcome(ending.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture
def run(search, cli):
    return lambda *flags, **keys: cli(
        "run", "limits.toml", "--json", "--no-report", "--quiet", *flags, **keys
    )


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
