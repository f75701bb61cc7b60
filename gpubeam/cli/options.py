"""The groups of options that several commands share."""

from collections.abc import Mapping
from typing import Any

import rich_click as click

from gpubeam.choices import BACKENDS, FEEDS, POLARIZATIONS, PRECISIONS, WEIGHTINGS, WINDOW_NAMES
from gpubeam.cli.parsing import COUNT, EXACT, FILE, Items, flag, none_unless_given, panel
from gpubeam.geometry.instruments import INSTRUMENTS
from gpubeam.io.recordings.formats import FORMATS
from gpubeam.samples import SAMPLE_FORMATS

overwrite_option = flag("--overwrite", is_flag=True, help="Replace an output that exists.")
backend_option = flag(
    "--backend",
    type=click.Choice(("auto", *BACKENDS)),
    default="auto",
    help="The GPU, the compiled CPU kernel, or NumPy.",
)
site_option = flag(
    "--site",
    type=Items(float, "latitude,longitude,height", 3),
    help="Degrees north, degrees east and metres.  [default: the preset's]",
)

array_options = panel(
    "The array",
    flag(
        "--antennas",
        type=FILE,
        help="A table of name,east,north,up in metres, in the recording's order.",
    ),
    flag(
        "--instrument",
        type=click.Choice(INSTRUMENTS, case_sensitive=False),
        help="A preset array, in place of --antennas.",
    ),
    flag("--tolerance", type=float, help="Metres that an antenna may lie off the lattice."),
    flag("--cell-size", type=float, help="Snap the antennas to cells of this many metres."),
    flag("--encoding", help="The tables' code page, if they are not Unicode."),
    site_option,
)

recording_options = panel(
    "The recording, where its header is silent or wrong",
    flag(
        "--file-format", type=click.Choice(tuple(FORMATS)), help="By default the file itself tells."
    ),
    flag("--sample-format", type=click.Choice(SAMPLE_FORMATS), help="How samples are packed."),
    flag("--channels", "n_channels", type=click.IntRange(1, 2**20), help="The number of channels."),
    flag("--n-pol", type=click.IntRange(1, 2), help="The number of polarizations."),
    flag("--first-frequency", type=float, help="The centre of the first channel, in Hz."),
    flag("--channel-width", type=float, help="In Hz; negative for a falling band."),
    flag(
        "--sample-time", type=float, help="Seconds between samples.  [default: 1 / channel width]"
    ),
    flag(
        "--axes",
        type=Items(str, "names"),
        help="The order of the axes, as time,channel,pol,antenna.",
    ),
    flag("--conjugate/--no-conjugate", default=None, help="Conjugate the samples first."),
    flag("--start-mjd", type=EXACT, help="The time of the first sample, in UTC."),
    flag(
        "--block-samples",
        type=COUNT,
        help="Samples in each block or heap, if time is not the first axis.",
    ),
    flag(
        "--header-bytes",
        type=click.IntRange(0, 2**30),
        default=0,
        help="Bytes to skip before headerless samples.",
    ),
    flag("--dataset", help="The HDF5 dataset of voltages.  [default: voltages]"),
    flag(
        "--adc-rate",
        type=float,
        help="SPEAD timestamps in a second.  [default: twice the bandwidth]",
    ),
    flag("--sync-time", type=EXACT, help="The Unix time of SPEAD timestamp 0."),
    flag(
        "--first-channel",
        type=click.IntRange(0),
        default=0,
        help="The number that SPEAD heaps give to the first channel.",
    ),
)

mask_option = flag(
    "--mask", type=FILE, help="Boolean (time, channel), true to keep, in .npy or HDF5."
)
phase_centre_option = flag(
    "--phase-centre",
    type=Items(str, "ra,dec"),
    help="The point that the F-engines followed, as 83.633,22.0145 in degrees or as "
    "05:34:31.9,22:00:52; or none.  [default: the header's, or none]",
)
correction_options = panel(
    "Calibration and flags",
    flag(
        "--gains",
        type=FILE,
        help="From `calibrate`; calfits or calh5; or complex (channel, pol, antenna) in .npy or "
        "HDF5.",
    ),
    flag(
        "--weighting",
        type=click.Choice(WEIGHTINGS),
        default="auto",
        help="With gains from `calibrate`: weight each input by its noise, for the best signal-to-"
        "noise ratio; or make all respond equally. auto is equal with a window or a taper, and "
        "otherwise noise.",
    ),
    phase_centre_option,
    mask_option,
    flag("--flag/--no-flag", help="Mask interference, NaNs and zero-filled packets."),
)

DIRECTIONS_HELP = (
    "A table of east,north cosines, of azimuth,elevation in degrees, or of ra,dec to follow."
)
feeds_option = flag(
    "--feeds",
    type=click.Choice(FEEDS),
    default="linear",
    callback=none_unless_given,
    help="Linear X and Y, or circular R and L. The recording's header overrules the default.",
)
steering_options = panel(
    "Steering",
    flag(
        "--true-delays/--no-true-delays",
        default=True,
        help="Follow each antenna's delay within a channel, wherever one phase for each channel "
        "would lose over 1% of a source.",
    ),
    flag(
        "--pointing-interval",
        type=click.FloatRange(0, min_open=True),
        help="Seconds between pointings, while beams follow the sky.  [default: so short that no "
        "source steps by over 1% of its peak]",
    ),
)
_WINDOW_HELP = f"{', '.join(WINDOW_NAMES)} or a .npy file; or one of those for each axis."
beam_options = panel(
    "The beams",
    flag(
        "--directions",
        type=FILE,
        help=f"{DIRECTIONS_HELP}  [default: the FFT beams]",
    ),
    flag("--window", type=Items(str, "names"), help=f"The optimal window: {_WINDOW_HELP}"),
    flag("--taper", type=Items(str, "names"), help="The naive window, given as --window is."),
    flag("--taps", type=COUNT, help="Regrid from this many FFT beams, instead of exactly."),
    flag("--baseline-weights", type=FILE, help="Beams of your own, in .npy or HDF5."),
    flag(
        "--polarization",
        type=click.Choice(POLARIZATIONS),
        default="mean",
        help="One intensity, a power for each feed, or I, Q, U and V.",
    ),
    feeds_option,
    flag(
        "--time-average",
        type=COUNT,
        default=1,
        help="Samples in one output, after upchannelization.",
    ),
    flag("--channel-average", type=COUNT, default=1, help="Channels in one output."),
    flag("--average-first/--no-average-first", help="Average channels before regridding."),
    flag("--upchannelize", type=COUNT, default=1, help="Fine channels in each channel."),
    flag(
        "--pfb-taps",
        type=COUNT,
        default=1,
        help="Above 1, upchannelize with a polyphase filter bank.",
    ),
    flag(
        "--precision",
        type=click.Choice(PRECISIONS),
        default="single",
        help="half lets a GPU store fine channels in 16 bits, for errors under 1e-3 of the "
        "brightest beam on the sky.",
    ),
    flag(
        "--fft-shape",
        type=Items(int, "lengths"),
        help="The FFT's length on each axis.  [default: fast, and at least 2N - 1]",
    ),
)

machine_options = panel(
    "The machine",
    backend_option,
    flag("--threads", type=COUNT, help="CPU threads.  [default: every usable core]"),
    flag("--device", type=click.IntRange(0), help="The GPU's number."),
    flag("--fused/--no-fused", default=True, help="Use the fused kernel where it applies."),
    flag(
        "--self-check/--no-self-check", default=True, help="Check a CUDA plan against numpy first."
    ),
    flag(
        "--tile-bytes",
        type=COUNT,
        help="A bound on the work buffers. [default: 16 MiB on the CPU, up to 1.25 GiB on a GPU]",
    ),
)


def keep_to_chosen_gpu(values: Mapping[str, Any]) -> None:
    """A command has its process to itself, so it makes the GPU of --device current for good."""
    if values["device"] is not None and values["backend"] in ("auto", "cuda"):
        from gpubeam.backends.cuda.probe import keep_to_device

        keep_to_device(values["device"])
