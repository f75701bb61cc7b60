"""What a user can ask of the pipeline. Each field has the name of its option.

Where a field names a file, a Python program may give what that file would hold instead.
"""

from dataclasses import dataclass, field, fields, is_dataclass
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpubeam.dtypes import AnyArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Recording
from gpubeam.io.tables.vectors import AntennaTable, DirectionTable
from gpubeam.names import warn_unused

if TYPE_CHECKING:
    from gpubeam.calibration.gains import Calibration

SIMULATED_BLOCK = 384

# A window's name, its file or its values, for all axes or for each.
WindowChoice = tuple[str | AnyArray, ...] | None


@dataclass(frozen=True, kw_only=True)
class ArraySettings:
    """A table of antennas, or a preset."""

    antennas: Path | AntennaTable | AntennaArray | None = None
    instrument: str | None = None
    tolerance: float | None = None  # m
    cell_size: float | None = None  # m
    encoding: str | None = None  # of all tables
    site: tuple[float, float, float] | None = None  # degrees north and east, and metres


@dataclass(frozen=True, kw_only=True)
class Corrections:
    gains: "Path | Calibration | None" = None
    mask: Path | AnyArray | None = None
    flag: bool = False
    weighting: str = "auto"
    # ICRS degrees to which the samples are phased, or "none". By default the header says.
    phase_centre: tuple[float, float] | str | None = None


@dataclass(frozen=True)
class InputSettings:
    recording: Path | Recording
    array: ArraySettings
    description: Description = field(default_factory=Description)
    corrections: Corrections = Corrections()


@dataclass(frozen=True, kw_only=True)
class BeamSettings:
    """The options of `Beamformer`, and how the pipeline steers it."""

    directions: Path | DirectionTable | None = None
    window: WindowChoice = None
    taper: WindowChoice = None
    taps: int | None = None
    baseline_weights: Path | AnyArray | None = None
    polarization: str = "mean"
    feeds: str | None = None  # By default the header says, and otherwise they are linear.
    time_average: int = 1
    channel_average: int = 1
    average_first: bool = False
    upchannelize: int = 1
    pfb_taps: int = 1
    precision: str = "single"
    fft_shape: tuple[int, ...] | None = None
    true_delays: bool = True  # whether to use finer channels where one phase for each would lose
    pointing_interval: float | None = None  # s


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
    options_file: Path | None = None  # the file that the settings came from


@dataclass(frozen=True, kw_only=True)
class BurstSettings:
    """Times are seconds from the first sample, at the highest frequency."""

    on: tuple[float, float]
    off: tuple[float, float] | None = None
    dispersion_measure: float = 0.0  # pc / cm³
    guess: tuple[float, float] | None = None  # direction cosines
    search_radius: float | None = None  # degrees around the guess or the phase centre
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
    output: Path | None = None
    overwrite: bool = False
    sources: Path | DirectionTable | None = None
    method: str = "sources"
    duration: float | None = None  # s
    machine: MachineSettings = MachineSettings()


@dataclass(frozen=True)
class InfoSettings:
    recording: Path | None = None  # or a file of beams
    array: ArraySettings = ArraySettings()
    description: Description = field(default_factory=Description)


@dataclass(frozen=True)
class PlanSettings(InfoSettings):
    beams: BeamSettings = BeamSettings()
    phase_centre: tuple[float, float] | str | None = None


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
    true_delays: bool = False  # each input gets a wave at its own time, even within a channel
    phase_centre: tuple[float, float] | str | None = None  # degrees; it implies true delays
    centre_power: float | None = None  # of a steady source at the phase centre


@dataclass(frozen=True, kw_only=True)
class SendSettings:
    """A scene as a SPEAD stream, in place of files."""

    send: str | None = None  # HOST:PORT
    rate: float = 2e7  # bytes a second, or real time if that is slower
    streams: int = 1  # equal shares of the band, on successive ports
    loss: float = 0.0  # the share of the heaps that is left out


@dataclass(frozen=True)
class SimulateSettings:
    output: OutputSettings  # a folder
    scene: Scene = Scene()
    sending: SendSettings = SendSettings()


def flatten(settings: Any) -> dict[str, Any]:
    """Every option's value by its name, from some settings and the groups within them."""
    values: dict[str, Any] = {}
    for entry in fields(settings):
        value = getattr(settings, entry.name)
        values |= flatten(value) if is_dataclass(entry.type) else {entry.name: value}
    return values


def as_recorded(value: Any) -> Any:
    """A setting as an output records it. Of an array or a table, only that there was one."""
    if isinstance(value, tuple):
        return tuple(map(as_recorded, value))
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape}"
    is_table = isinstance(value, AntennaArray | AntennaTable | DirectionTable)
    return f"given as {type(value).__name__}" if is_table or hasattr(value, "gains") else value


def name_of(name: str, value: object) -> str:
    """What a message calls a setting that is a file, or that stands in place of one."""
    return str(value) if isinstance(value, Path) else name


def names_a_file(window: object) -> bool:
    return isinstance(window, str) and window.lower().endswith((".npy", ".h5"))


def input_files(settings: Any) -> list[Path]:
    """Every file that some settings name, except the output."""
    values = flatten(settings)
    paths = [
        value for name, value in values.items() if isinstance(value, Path) and name != "output"
    ]
    if isinstance(values.get("recording"), Recording):
        paths += values["recording"].paths
    windows = [item for name in ("window", "taper") for item in values.get(name) or ()]
    return paths + [Path(item) for item in windows if names_a_file(item)]


def given_names(settings: Any) -> list[str]:
    """The names of those settings that are not at their defaults."""
    return [
        entry.name
        for entry in fields(settings)
        if not _is_default(getattr(settings, entry.name), entry.default)
    ]


def _is_default(value: Any, default: Any) -> bool:
    return value is None if default is None else bool(value == default)


def warn_of_given(settings: Any, reason: str, *names: str, but: tuple[str, ...] = ()) -> None:
    """Warns of each of these settings, by default all, that is not at its default."""
    for name in given_names(settings):
        is_meant = name in names if names else name not in but
        if is_meant:
            warn_unused(name, reason)
