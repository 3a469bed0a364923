import numpy as np
import pytest

import estlimits as el
from helpers import HOSTILE_NAMES, log_uniform_hrss, noise, recovered, write_csv


@pytest.fixture(scope="session")
def hostile_folder(tmp_path_factory):
    """A saved run whose names are hostile. The last waveform has no limit."""
    folder = tmp_path_factory.mktemp("hostile")
    names = np.repeat(HOSTILE_NAMES, 1000)
    hrss = log_uniform_hrss(len(names))
    write_csv(
        folder / "injections.csv",
        hrss=hrss,
        waveform=names,
        stat=np.where(names == HOSTILE_NAMES[-1], np.nan, recovered(hrss)),
    )
    config = {
        "title": "</title><script>document.title = 'run'</script> & 100% $x_1$",
        "background": {
            "file": str(write_csv(folder / "background.csv", stat=noise(5000))),
            "livetime": "1000 yr",
        },
        "zerolag": {
            "file": str(write_csv(folder / "zerolag.csv", stat=[8.2, 8.5, 9.1, 11])),
            "livetime": "1 yr",
        },
        "injections": {
            "file": str(folder / "injections.csv"),
            "distribution": "log-uniform",
            "frequency": dict.fromkeys(HOSTILE_NAMES[2:], "200 Hz"),
        },
        "limit": {"seed": 1},
        "robbins_monro": {"tolerance": 0.03},
    }
    el.save(el.run(config), folder / "runs" / "hostile")
    return folder / "runs" / "hostile"


@pytest.fixture(scope="session")
def hostile(hostile_folder):
    return el.load(hostile_folder)
