"""Which PSRDADA headers go on with one recording, and where the bytes under each belong."""

from collections.abc import Sequence

from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.timeline import MAX_LOST

# Headers with other values of these keys are of another time, band or source.
IDENTITY = (
    "UTC_START",
    "MJD_START",
    "PICOSECONDS",
    "FREQ",
    "CHAN0_IDX",
    "STREAM_SUBBAND_ID",
    "SOURCE",
)
# With other values of these, the bytes would mean something else.
MEANING = ("BW", "TSAMP", "NBIT", "NDIM", "NPOL", "NCHAN", "NANT", "ORDER", "ENCODING", "ENDIAN")


def changed_key(first: Cards, later: Cards, keys: Sequence[str]) -> str | None:
    """The first of these keys whose value differs between two headers."""
    return next((key for key in keys if first.values.get(key) != later.values.get(key)), None)


def position_of(cards: Cards) -> int:
    """The bytes of samples that the recording has before those under this header."""
    return cards.integer("OBS_OFFSET", 0, 2**62, 0)


def is_too_long(gap: int, file_bytes: int) -> bool:
    """Whether a gap between files of this size can only come from a damaged OBS_OFFSET."""
    return gap > MAX_LOST * file_bytes
