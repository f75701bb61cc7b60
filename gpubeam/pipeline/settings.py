"""What a user can ask of the pipeline. Each field has the name of its option."""

from dataclasses import dataclass, field, fields, is_dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from gpubeam.io.recordings.description import Description
from gpubeam.names import warn_unused

SIMULATED_BLOCK = 384

# A window's name or its file, for all axes or for each.
WindowChoice = tuple[str, ...] | None


@dataclass(frozen=True, kw_only=True)
class ArraySettings:
    """A table of antennas, or a preset."""

    antennas: Path | None = None
    instrument: str | None = None
    tolerance: float | None = None  # m
    cell_size: float | None = None  # m
    encoding: str | None = None  # of all tables
    site: tuple[float, float, float] | None = None  # degrees north and east, and metres


@dataclass(frozen=True, kw_only=True)
class Corrections:
    gains: Path | None = None
    mask: Path | None = None
    flag: bool = False


@dataclass(frozen=True)
class InputSettings:
    recording: Path
    array: ArraySettings
    description: Description = field(default_factory=Description)
    corrections: Corrections = Corrections()


@dataclass(frozen=True, kw_only=True)
class BeamSettings:
    """The options of `Beamformer`, with files in place of arrays."""

    directions: Path | None = None
    window: WindowChoice = None
    taper: WindowChoice = None
    taps: int | None = None
    baseline_weights: Path | None = None
    polarization: str = "mean"
    feeds: str = "linear"
    time_average: int = 1
    channel_average: int = 1
    average_first: bool = False
    upchannelize: int = 1
    pfb_taps: int = 1
    fft_shape: tuple[int, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class MachineSettings:
    backend: str = "auto"
    threads: int | None = None
    device: int | None = None
    fused: bool = True
    self_check: bool = True
    tile_bytes: int | None = None


@dataclass(frozen=True)
class OutputSettings:
    output: Path
    overwrite: bool = False
    bits: int = 32
    split_products: bool = False
    telescope_id: int | None = None
    rollover: float | None = None  # s of data in each file
    parts: bool = False  # a file for each rank


@dataclass(frozen=True)
class RunSettings:
    input: InputSettings
    output: OutputSettings
    beams: BeamSettings = BeamSettings()
    machine: MachineSettings = MachineSettings()
    independent: bool = False  # of any other process that the same launcher started
    config: Path | None = None  # the file that the settings came from


@dataclass(frozen=True, kw_only=True)
class BurstSettings:
    """Times are seconds from the first sample, at the highest frequency."""

    on: tuple[float, float]
    off: tuple[float, float] | None = None
    dispersion_measure: float = 0.0  # pc / cm³
    guess: tuple[float, float] | None = None  # direction cosines
    phase_error: float = 0.0  # radians rms, of each antenna
    refine: bool = False  # the arrival, the width and the dispersion measure


@dataclass(frozen=True)
class LocalizeSettings:
    input: InputSettings  # a recording, or saved FFT beams
    burst: BurstSettings
    machine: MachineSettings = MachineSettings()
    plot: Path | None = None
    overwrite: bool = False


@dataclass(frozen=True)
class CalibrateSettings:
    input: InputSettings
    output: OutputSettings
    sources: Path | None = None
    method: str = "sources"
    machine: MachineSettings = MachineSettings()


@dataclass(frozen=True)
class PlotSettings:
    beams: Path
    output: Path | None = None
    overwrite: bool = False
    beam: int | None = None
    rows: tuple[int, int] | None = None


@dataclass(frozen=True, kw_only=True)
class Scene:
    """A burst over an array, and how it is recorded."""

    grid: tuple[int, int] = (6, 12)
    spacing: tuple[float, float] = (0.35, 0.3)  # m
    instrument: str | None = None
    n_channels: int = 16
    first_frequency: float = 410e6  # Hz
    channel_width: float = 390625.0  # Hz
    blocks: int = 20  # of SIMULATED_BLOCK samples
    sample_format: str = "int4-real-high"
    direction: tuple[float, float] = (0.31, -0.22)
    power: float = 0.02  # at one antenna, where the noise has 1
    on: tuple[float, float] = (0.005, 0.007)  # s
    dispersion_measure: float = 10.0  # pc / cm³
    seed: int = 0
    source: tuple[str, str] | None = None  # right ascension and declination, in place of direction
    site: tuple[float, float, float] | None = None
    start_mjd: float | Decimal = 60676.0
    period: float | None = None  # s after which the burst comes again, as a pulsar's does
    calibrator: tuple[float, float, float] | None = None  # direction cosines, and power
    faults: bool = False  # unknown cables, a dead input, a hot input and a blip of interference


@dataclass(frozen=True, kw_only=True)
class SendSettings:
    """A scene as a SPEAD stream, in place of files."""

    send: str | None = None  # HOST:PORT
    rate: float = 2e7  # bytes a second, or real time if that is slower
    streams: int = 1  # equal shares of the band, on successive ports
    loss: float = 0.0  # the share of the heaps that is left out


def flatten(settings: Any) -> dict[str, Any]:
    """Every option's value by its name, as an output records them."""
    values: dict[str, Any] = {}
    for entry in fields(settings):
        value = getattr(settings, entry.name)
        values |= flatten(value) if is_dataclass(value) else {entry.name: value}
    return values


def names_a_file(window: str) -> bool:
    return window.lower().endswith((".npy", ".h5"))


def input_files(settings: Any) -> list[Path]:
    """Every file that some settings name, except the output."""
    values = flatten(settings)
    paths = [
        value for name, value in values.items() if isinstance(value, Path) and name != "output"
    ]
    windows = [item for name in ("window", "taper") for item in values.get(name) or ()]
    return paths + [Path(item) for item in windows if names_a_file(item)]


def warn_of_given(settings: Any, reason: str, *names: str, but: tuple[str, ...] = ()) -> None:
    """Warns of each of these settings, by default all, that is not at its default."""
    for entry in fields(settings):
        is_meant = entry.name in names if names else entry.name not in but
        if is_meant and getattr(settings, entry.name) != entry.default:
            warn_unused(entry.name, reason)
