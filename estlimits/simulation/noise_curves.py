"""A detector's amplitude spectral density."""

import numpy as np
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats, frozen_floats
from estlimits._tools.errors import InputError

# A smooth reading of LIGO's open data around GW150914: Hz, and 1e-24 Hz^-1/2.
_O1_FREQUENCIES = (20, 25, 30, 40, 50, 70, 100, 150, 200, 300, 400, 550, 700, 850, 1200, 1600)
_O1_ASD = (240, 100, 47, 22, 15, 13, 8.7, 8.0, 8.0, 9.0, 9.5, 11, 13, 15.5, 20, 25)
_PLAUSIBLE_BEST_ASD = (1e-28, 1e-15)


class NoiseCurve:
    """A detector's noise at each frequency, as an amplitude spectral density (ASD).

    Call it with frequencies in Hz to get the ASD there, interpolated on logarithmic axes. Outside
    the given frequencies the ASD is infinite, so the detector sees nothing.

    Parameters
    ----------
    frequencies : array_like
        Rising frequencies, in Hz.
    asd : array_like
        The ASD at each, in Hz^-1/2. Values of 0 or infinity are left out.

    Examples
    --------
    >>> curve = el.simulation.NoiseCurve([10, 1000], [1e-22, 1e-24])
    >>> print(f"{curve(100):.0e}", curve(2000))
    1e-23 inf
    """

    def __init__(self, frequencies: ArrayLike, asd: ArrayLike) -> None:
        frequencies, asd = frozen_floats(frequencies, "frequencies"), frozen_floats(asd, "an ASD")
        if len(frequencies) != len(asd):
            raise InputError(f"there are {len(frequencies)} frequencies but {len(asd)} ASD values")
        # Estimated curves often start at 0 Hz, and mark unusable bands with 0 or infinity.
        usable = (frequencies != 0) & (asd != 0) & (asd != np.inf)
        frequencies, asd = frequencies[usable], asd[usable]
        if len(asd) < 2 or not (
            np.all(asd > 0) and frequencies[0] > 0 and np.all(np.diff(frequencies) > 0)
        ):
            raise InputError(
                "a noise curve needs positive values at two or more rising frequencies"
            )
        best = asd.min()
        if best < _PLAUSIBLE_BEST_ASD[0]:
            raise InputError(
                f"the curve falls to {best:.2g}, so it is a PSD and not an ASD: take "
                "its square root"
            )
        if best > _PLAUSIBLE_BEST_ASD[1]:
            raise InputError(
                f"the curve's best value, {best:.2g}, is far too large for an ASD in Hz^-1/2"
            )
        self._log_frequencies, self._log_asd = np.log(frequencies), np.log(asd)
        self.band = float(frequencies[0]), float(frequencies[-1])

    @classmethod
    def o1(cls) -> "NoiseCurve":
        """Give a smooth curve like Advanced LIGO's in its first observing run.

        Returns
        -------
        NoiseCurve

        Examples
        --------
        >>> el.simulation.NoiseCurve.o1().band
        (20.0, 1600.0)
        """
        return cls(_O1_FREQUENCIES, np.array(_O1_ASD) * 1e-24)

    def __call__(self, frequencies: ArrayLike) -> Floats:
        """The ASD, interpolated in log-log; infinite outside the band."""
        log_frequencies = np.log(np.maximum(frequencies, 1e-300))
        return np.exp(
            np.interp(log_frequencies, self._log_frequencies, self._log_asd, np.inf, np.inf)
        )
