"""What an output holds, whatever its format."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from gpubeam.dtypes import AnyArray, BoolArray, FloatArray, IntArray
from gpubeam.geometry.array import AntennaArray


@dataclass(frozen=True, eq=False)
class StoredBeams:
    """The content of an output file of `gpubeam run`."""

    power: FloatArray  # float32 (time, channel, [product,] beam or *fft_shape)
    counts: IntArray  # (time, channel) samples kept in each average
    times: FloatArray  # s from the recording's first sample to the centre of each average
    frequencies: FloatArray  # Hz
    directions: FloatArray | None  # (beam, 3); None for FFT beams and for baseline weights
    beam_names: list[str] | None
    products: tuple[str, ...]
    array: AntennaArray
    antenna_names: list[str] | None
    time_step: float  # s
    start_mjd: float | None  # UTC, of the recording's first sample
    settings: dict[str, Any]
    complete: bool = True
    # (channel or 1, pol, antenna), false where a gain was zero; None if no gains are recorded
    live_inputs: BoolArray | None = None


@dataclass(frozen=True, eq=False)
class Heading:
    """What a writer is told before the first row."""

    beams: StoredBeams  # with no rows
    channel_width: float  # Hz, of an output channel
    frequency_precision: float  # Hz, to which the recording stored its frequencies
    delay: float  # s from the recording's first sample to the start of the first row


class Rows(NamedTuple):
    """Some time steps of output."""

    values: AnyArray  # (time, channel, ...)
    counts: IntArray  # (time, channel) samples kept in each
    times: FloatArray  # s from the recording's first sample to the centre of each


class Writer(Protocol):
    def append(self, rows: Rows) -> None:
        """Once this returns, the rows can be read even if the process is killed."""

    def close(self, *, complete: bool) -> None: ...
