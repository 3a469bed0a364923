"""From arrays to a FAP, beside PyCBC and beside the least that NumPy could do."""

from collections.abc import Iterator

import numpy as np

import estlimits as el
from benchmarks.measuring import fastest, is_installed, result
from estlimits.simulation import NoiseLaw


def arrays_to_fap() -> Iterator[str]:
    """arrays to the EST's FAP, 10⁷ unsorted background events"""
    noise = np.array(NoiseLaw().background("1e5 yr", rng=1).statistic)
    events = np.array(NoiseLaw().zerolag("1 yr", rng=2).statistic)

    def fap() -> float:
        return el.EventStackingTest()(
            el.Background(noise, "1e5 yr"), el.ZeroLag(events, "1 yr")
        ).fap

    ours, one_pass = fastest(fap, lambda: np.count_nonzero(noise >= events.max()))
    detail = f"{ours * 1e3:.0f} ms against {one_pass * 1e3:.1f} ms"
    yield result("in NumPy comparison passes", ours / one_pass, detail)
    if not is_installed("pycbc"):
        yield "skipped: PyCBC is not installed"
        return
    from pycbc.events.significance import get_n_louder

    weights = np.ones(len(noise))
    ours, theirs = fastest(fap, lambda: get_n_louder(noise, events, weights), repeats=3)
    detail = f"{ours * 1e3:.0f} ms against {theirs * 1e3:.0f} ms"
    yield result("times faster than PyCBC's get_n_louder", theirs / ours, detail, least=20)
