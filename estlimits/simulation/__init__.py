"""A simulated search, which yields the same measurements as a real one's files."""

from estlimits.simulation.detectors import antenna_patterns
from estlimits.simulation.noise_curves import NoiseCurve
from estlimits.simulation.noise_events import NoiseLaw
from estlimits.simulation.simulated_search import SimulatedSearch

__all__ = ["NoiseCurve", "NoiseLaw", "SimulatedSearch", "antenna_patterns"]
