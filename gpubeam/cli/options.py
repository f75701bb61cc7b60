"""The groups of options that several commands share. Each fills one dataclass of settings."""

import rich_click as click

from gpubeam.choices import BACKENDS, FEEDS, POLARIZATIONS, WINDOW_NAMES
from gpubeam.cli.parsing import COUNT, EXACT, FILE, Items, gathered
from gpubeam.geometry.instruments import INSTRUMENTS
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.formats import FORMATS
from gpubeam.pipeline.settings import ArraySettings, BeamSettings, Corrections, MachineSettings
from gpubeam.samples import SAMPLE_FORMATS

overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an output that exists.")
backend_option = click.option(
    "--backend",
    type=click.Choice(("auto", *BACKENDS)),
    default="auto",
    help="The GPU, the compiled CPU kernel, or NumPy.",
)
site_option = click.option(
    "--site",
    type=Items(float, "latitude,longitude,height", 3),
    help="Degrees north, degrees east and metres.  [default: the preset's]",
)

array_options = gathered(
    "array",
    ArraySettings,
    "The array",
    click.option(
        "--antennas",
        type=FILE,
        help="A table of name,east,north,up in metres, in the recording's order.",
    ),
    click.option(
        "--instrument",
        type=click.Choice(INSTRUMENTS, case_sensitive=False),
        help="A preset array, in place of --antennas.",
    ),
    click.option("--tolerance", type=float, help="Metres that an antenna may lie off the lattice."),
    click.option("--cell-size", type=float, help="Snap the antennas to cells of this many metres."),
    click.option("--encoding", help="The tables' code page, if they are not Unicode."),
    site_option,
)

recording_options = gathered(
    "description",
    Description,
    "The recording, where its header is silent or wrong",
    click.option(
        "--file-format", type=click.Choice(tuple(FORMATS)), help="By default the file itself tells."
    ),
    click.option(
        "--sample-format", type=click.Choice(SAMPLE_FORMATS), help="How samples are packed."
    ),
    click.option(
        "--channels", "n_channels", type=click.IntRange(1, 2**20), help="The number of channels."
    ),
    click.option("--n-pol", type=click.IntRange(1, 2), help="The number of polarizations."),
    click.option("--first-frequency", type=float, help="The centre of the first channel, in Hz."),
    click.option("--channel-width", type=float, help="In Hz; negative for a falling band."),
    click.option(
        "--sample-time", type=float, help="Seconds between samples.  [default: 1 / channel width]"
    ),
    click.option(
        "--axes",
        type=Items(str, "names"),
        help="The order of the axes, as time,channel,pol,antenna.",
    ),
    click.option("--conjugate/--no-conjugate", default=None, help="Conjugate the samples first."),
    click.option("--start-mjd", type=EXACT, help="The time of the first sample, in UTC."),
    click.option(
        "--block-samples",
        type=COUNT,
        help="Samples in each block or heap, if time is not the first axis.",
    ),
    click.option(
        "--header-bytes",
        type=click.IntRange(0, 2**30),
        default=0,
        help="Bytes to skip before headerless samples.",
    ),
    click.option("--dataset", help="The HDF5 dataset of voltages.  [default: voltages]"),
    click.option(
        "--adc-rate",
        type=float,
        help="SPEAD timestamps in a second.  [default: twice the bandwidth]",
    ),
    click.option("--sync-time", type=EXACT, help="The Unix time of SPEAD timestamp 0."),
    click.option(
        "--first-channel",
        type=click.IntRange(0),
        default=0,
        help="The number that SPEAD heaps give to the first channel.",
    ),
)

mask_option = click.option(
    "--mask", type=FILE, help="Boolean (time, channel), true to keep, in .npy or HDF5."
)
correction_options = gathered(
    "corrections",
    Corrections,
    "Calibration and flags",
    click.option(
        "--gains",
        type=FILE,
        help="From `calibrate`; calfits or calh5; or complex (channel, pol, antenna) in .npy or "
        "HDF5.",
    ),
    mask_option,
    click.option("--flag/--no-flag", help="Mask interference, NaNs and zero-filled packets."),
)

DIRECTIONS_HELP = (
    "A table of east,north cosines, of azimuth,elevation in degrees, or of ra,dec to follow."
)
_WINDOW_HELP = f"{', '.join(WINDOW_NAMES)} or a .npy file; or one of those for each axis."
beam_options = gathered(
    "beams",
    BeamSettings,
    "The beams",
    click.option(
        "--directions",
        type=FILE,
        help=f"{DIRECTIONS_HELP}  [default: the FFT beams]",
    ),
    click.option("--window", type=Items(str, "names"), help=f"The optimal window: {_WINDOW_HELP}"),
    click.option(
        "--taper", type=Items(str, "names"), help="The naive window, given as --window is."
    ),
    click.option("--taps", type=COUNT, help="Regrid from this many FFT beams, instead of exactly."),
    click.option("--baseline-weights", type=FILE, help="Beams of your own, in .npy or HDF5."),
    click.option(
        "--polarization",
        type=click.Choice(POLARIZATIONS),
        default="mean",
        help="One intensity, a power for each feed, or I, Q, U and V.",
    ),
    click.option(
        "--feeds", type=click.Choice(FEEDS), default="linear", help="X and Y, or R and L."
    ),
    click.option(
        "--time-average",
        type=COUNT,
        default=1,
        help="Samples in one output, after upchannelization.",
    ),
    click.option("--channel-average", type=COUNT, default=1, help="Channels in one output."),
    click.option("--average-first/--no-average-first", help="Average channels before regridding."),
    click.option("--upchannelize", type=COUNT, default=1, help="Fine channels in each channel."),
    click.option(
        "--pfb-taps",
        type=COUNT,
        default=1,
        help="Above 1, upchannelize with a polyphase filter bank.",
    ),
    click.option(
        "--fft-shape",
        type=Items(int, "lengths"),
        help="The FFT's length on each axis.  [default: fast, and at least 2N - 1]",
    ),
)

machine_options = gathered(
    "machine",
    MachineSettings,
    "The machine",
    backend_option,
    click.option("--threads", type=COUNT, help="CPU threads.  [default: every usable core]"),
    click.option("--device", type=click.IntRange(0), help="The GPU's number."),
    click.option("--fused/--no-fused", default=True, help="Use the fused kernel where it applies."),
    click.option(
        "--self-check/--no-self-check", default=True, help="Check a CUDA plan against numpy first."
    ),
    click.option(
        "--tile-bytes",
        type=COUNT,
        help="A bound on the work buffers. [default: 16 MiB on the CPU, up to 1.25 GiB on a GPU]",
    ),
)
