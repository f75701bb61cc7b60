"""The options that several commands share, and the TOML file that can stand for any of them."""

import difflib
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gpubeam.backends.choice import BACKENDS
from gpubeam.engine.beamformer import FEEDS, POLARIZATIONS
from gpubeam.formats import SAMPLE_FORMATS
from gpubeam.geometry.instruments import INSTRUMENTS
from gpubeam.io.opening import FILE_FORMATS
from gpubeam.io.text import read_text
from gpubeam.weights.windows import WINDOW_NAMES

FILE = click.Path(dir_okay=False, path_type=Path)
COUNT = click.IntRange(1)
Decorator = Callable[[Any], Any]


class Items(click.types.StringParamType):
    """Values with commas between them, or a TOML array."""

    def __init__(self, kind: type, name: str, count: int | None = None) -> None:
        self.kind, self.name, self.count = kind, name, count

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        items = value if isinstance(value, list | tuple) else str(value).split(",")
        try:
            if self.count in (None, len(items)):
                return tuple(self.kind(str(item).strip()) for item in items)
        except ValueError:
            pass
        self.fail(f"expected {self.name.upper()}, got {value!r}", param, ctx)


def group(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def names_a_file(window: str) -> bool:
    return window.lower().endswith((".npy", ".h5"))


def _load_config(context: click.Context, _: Any, path: Path | None) -> Path | None:
    """Makes a file's values the defaults. It may hold options that only other commands have."""
    if path is None:
        return None
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: {error}") from None
    commands = [*getattr(context.find_root().command, "commands", {}).values(), context.command]
    known = {
        p.opts[0][2:]: p
        for command in commands
        for p in command.params
        if p.opts[0].startswith("--")
    }
    del known["config"]
    defaults = {}
    for key, value in values.items():
        option = known.get(flag := key.lower().replace("_", "-"))
        if option is None:
            alike = "".join(
                f"; did you mean {name}?" for name in difflib.get_close_matches(flag, known, 1)
            )
            raise ValueError(f"{path}: {key!r} is not an option{alike}")
        if value == "" or (isinstance(value, list | dict) and not isinstance(option.type, Items)):
            raise ValueError(f"{path}: {key} takes one value, got {value!r}")
        # As text, so that 2.5 is refused where a whole number is needed, and not cut to 2.
        is_path = isinstance(option.type, click.Path)
        items = [str(item) for item in (value if isinstance(value, list) else [value])]
        items = [str(path.parent / i) if is_path or names_a_file(i) else i for i in items]
        defaults[str(option.name)] = items if isinstance(value, list) else items[0]
    context.default_map = defaults
    return path


config_option = click.option(
    "--config",
    type=FILE,
    is_eager=True,
    callback=_load_config,
    help="A TOML file of options. Flags overrule it, and its paths start from its own folder.",
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an output that exists.")
instrument_option = click.option(
    "--instrument",
    type=click.Choice(INSTRUMENTS, case_sensitive=False),
    help="A preset array, in place of --antennas.",
)

array_options = group(
    click.option(
        "--antennas",
        type=FILE,
        help="A table of name,east,north,up in metres, in the recording's order.",
    ),
    instrument_option,
    click.option("--tolerance", type=float, help="Metres that an antenna may lie off the lattice."),
    click.option("--cell-size", type=float, help="Snap the antennas to cells of this many metres."),
    click.option("--encoding", help="The tables' code page, if they are not Unicode."),
)

band_options = group(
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
)

recording_options = group(
    click.option(
        "--file-format", type=click.Choice(FILE_FORMATS), help="[default: told from the file]"
    ),
    band_options,
    click.option(
        "--axes",
        type=Items(str, "names"),
        help="The order of the axes, as time,channel,pol,antenna.",
    ),
    click.option("--conjugate/--no-conjugate", default=None, help="Conjugate the samples first."),
    click.option("--start-mjd", type=float, help="The time of the first sample, in UTC."),
    click.option(
        "--block-samples", type=COUNT, help="Samples in each block, if time is not the first axis."
    ),
    click.option(
        "--header-bytes",
        type=click.IntRange(0, 2**30),
        default=0,
        help="Bytes to skip before headerless samples.",
    ),
    click.option("--dataset", help="The HDF5 dataset of voltages.  [default: voltages]"),
    click.option("--gains", type=FILE, help="Complex (channel, pol, antenna) in .npy or HDF5."),
    click.option(
        "--mask", type=FILE, help="Boolean (time, channel), true to keep, in .npy or HDF5."
    ),
)

_WINDOW_HELP = f"{', '.join(WINDOW_NAMES)} or a .npy file; or one of those for each axis."
beam_options = group(
    click.option(
        "--directions",
        type=FILE,
        help="A table of east,north cosines or azimuth,elevation in degrees.  "
        "[default: the FFT beams]",
    ),
    click.option("--window", type=Items(str, "names"), help=f"The optimal window: {_WINDOW_HELP}"),
    click.option(
        "--taper", type=Items(str, "names"), help="The naive window, given as --window is."
    ),
    click.option("--taps", type=COUNT, help="Regrid from this many FFT beams, instead of exactly."),
    click.option("--baseline-weights", type=FILE, help="Beams of your own, in .npy or HDF5."),
    click.option("--polarization", type=click.Choice(POLARIZATIONS), default="mean"),
    click.option("--feeds", type=click.Choice(FEEDS), default="linear"),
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
        "--fft-shape", type=Items(int, "lengths"), help="[default: fast, and at least 2N - 1]"
    ),
)

backend_option = click.option("--backend", type=click.Choice(("auto", *BACKENDS)), default="auto")
machine_options = group(
    backend_option,
    click.option("--threads", type=COUNT, help="[default: every usable core]"),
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
