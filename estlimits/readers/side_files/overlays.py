"""Tables of published limits, which a figure shows beside a run's own."""

from estlimits._tools.units import RATE_DENSITY
from estlimits.readers.side_files.reader import POSITIVE, ColumnKind, FileKind, Sensible
from estlimits.readers.tables.units import ENERGY, FREQUENCY, Measure

_CONFIDENCE = Sensible(lambda values: (values > 0) & (values < 1), "a share such as 0.9")

OVERLAY = FileKind(
    name="overlay",
    columns={
        "rate_density": ColumnKind(
            names=("ratedensity",),
            measure=Measure("rate density", RATE_DENSITY),
            sensible=POSITIVE,
            is_required=True,
        ),
        "confidence": ColumnKind(names=("confidence",), sensible=_CONFIDENCE, is_required=True),
        "frequency": ColumnKind(
            names=("frequency",), measure=FREQUENCY, sensible=POSITIVE, may_be_blank=True
        ),
        "energy": ColumnKind(
            names=("energy",), measure=ENERGY, sensible=POSITIVE, may_be_blank=True
        ),
        "waveform": ColumnKind(names=("waveform",), kind="text"),
        "test": ColumnKind(names=("test",), kind="text"),
        "source": ColumnKind(names=("source",), kind="text"),
        "cosmology": ColumnKind(names=("cosmology",), kind="text"),
    },
    most_rows=10_000,
)
