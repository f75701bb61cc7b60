"""Writes a simulated recording with its tables, or sends it as a stream."""

import warnings
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.directions import direction_grid
from gpubeam.geometry.instant import DAY
from gpubeam.io.outputs.spead import Sender
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.recordings.guppi import file as guppi_file
from gpubeam.io.recordings.guppi.header import SAMPLE_FORMATS, format_cards
from gpubeam.io.tables.vectors import COSINES, POSITION, format_table
from gpubeam.names import option, warn_unused
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.settings import (
    SIMULATED_BLOCK,
    OutputSettings,
    Scene,
    SendSettings,
    warn_of_given,
)
from gpubeam.sensitivity.response import beam_width
from gpubeam.tasks.scene import Simulator

RECORDING, STREAM = "obs.0000.raw", "stream.toml"
DEGREES_PER_HOUR = 15


@dataclass(frozen=True, eq=False)
class Simulated:
    simulator: Simulator
    files: dict[str, Path]  # by their names
    n_beams: int


def simulate_scene(
    scene: Scene,
    output: OutputSettings,
    sending: SendSettings | None = None,
    progress: Progress | None = None,
) -> Simulated:
    """The output is a folder. A stream has no header, so STREAM there describes it for `run`."""
    sending, progress = sending or SendSettings(), progress or Progress()
    if sending.send is None:
        warn_of_given(sending, f"there is no {option('send')}")
        return _write(Simulator(scene), output, progress, is_sent=False)
    if scene.sample_format not in ("int8", Scene.sample_format):
        warn_unused("sample_format", "SPEAD heaps hold int8")
    simulator = Simulator(replace(scene, sample_format="int8"))
    real_time = 4 * simulator.array.n_antennas * scene.n_channels / simulator.sample_time
    sender = Sender(sending.send, scene.n_channels, sending.streams, min(sending.rate, real_time))
    written = _write(simulator, output, progress, is_sent=True)
    sender.await_listeners(progress.tell)
    progress.start(scene.blocks, "sending")
    with sender.sending(sending.loss, scene.seed) as send:
        for block in simulator.blocks():
            send(block)
            progress.advance(1)
    return written


def _write(
    simulator: Simulator, output: OutputSettings, progress: Progress, *, is_sent: bool
) -> Simulated:
    scene, array = simulator.scene, simulator.array
    steps = np.minimum(beam_width(array, simulator.band.max()) / 2, 0.2)
    beams = direction_grid(*map(_marks_around, simulator.direction[:2], steps))
    tables = {
        "antennas.csv": format_table("antenna", POSITION, array.positions),
        "beams.csv": format_table("beam", COSINES, beams[:, :2]),
    }
    if simulator.equatorial is not None:
        tables["target.csv"] = _format_position("source0", simulator.equatorial)
    if scene.centre_power is not None and simulator.phase_centre is not None:
        tables["sources.csv"] = _format_position("calibrator0", simulator.phase_centre)
    if scene.calibrator is not None:
        tables["sources.csv"] = format_table(
            "calibrator", COSINES, np.array([scene.calibrator[:2]])
        )
    if is_sent:
        tables[STREAM] = _describe_stream(simulator)

    output.output.mkdir(parents=True, exist_ok=True)
    files = {name: output.output / name for name in [*[RECORDING] * (not is_sent), *tables]}
    with Staging(list(files.values()), [], output.overwrite) as staging:
        for name, path in zip(files, staging.paths, strict=True):
            if name == RECORDING:
                _write_recording(simulator, path, progress)
            else:
                path.write_bytes(tables[name])
        files = dict(zip(files, staging.publish(), strict=True))
    if not is_sent and (later := guppi_file.sequence(files[RECORDING])[1:]):
        message = f"{later[0]} is of an older recording, and would be read as a part of this one"
        warnings.warn(message, stacklevel=2)
    return Simulated(simulator, files, len(beams))


def _format_position(name: str, ra_dec: tuple[float, float]) -> bytes:
    ra, dec = ra_dec
    return f"name,ra (deg),dec (deg)\n{name},{ra:.9f},{dec:.9f}\n".encode()


def _write_recording(simulator: Simulator, path: Path, progress: Progress) -> None:
    cards, scene = _cards(simulator), simulator.scene
    progress.start(scene.blocks, "simulating")
    with path.open("wb") as file:
        # GUPPI stores a falling band conjugated.
        for number, block in enumerate(simulator.blocks(conjugated=scene.channel_width < 0)):
            own = {"BLOCSIZE": block.nbytes, "PKTIDX": number * SIMULATED_BLOCK}
            file.write(format_cards(cards | own))
            file.write(block.data)
            progress.advance(1)


def _cards(simulator: Simulator) -> dict[str, str | int | float]:
    scene, n_antennas, band = simulator.scene, simulator.array.n_antennas, simulator.band
    day, share = divmod(simulator.start.exact_mjd, 1)
    seconds, fraction = divmod(share * DAY, 1)
    return {
        "BACKEND": "GUPPI",
        "TELESCOP": "simulated",
        "NANTS": n_antennas,
        "NPOL": 4,
        "OBSNCHAN": n_antennas * len(band),
        "NBITS": next(n for n, name in SAMPLE_FORMATS.items() if name == scene.sample_format),
        "TBIN": simulator.sample_time,
        "OBSFREQ": float(band.mean()) / 1e6,
        "OBSBW": len(band) * scene.channel_width / 1e6,
        "STT_IMJD": int(day),
        "STT_SMJD": int(seconds),
        **({"STT_OFFS": round(float(fraction), 12)} if fraction else {}),
        "PIPERBLK": SIMULATED_BLOCK,
        "OVERLAP": 0,
        **_phase_centre_cards(simulator),
    }


def _phase_centre_cards(simulator: Simulator) -> dict[str, float]:
    if simulator.phase_centre is None:
        return {}
    ra, dec = simulator.phase_centre
    return {"RA_PHAS": round(ra / DEGREES_PER_HOUR, 12), "DEC_PHAS": round(dec, 12)}


def _describe_stream(simulator: Simulator) -> bytes:
    scene = simulator.scene
    start = simulator.start.unix
    options = {
        "antennas": '"antennas.csv"',
        "channels": scene.n_channels,
        "first-frequency": scene.first_frequency,
        "channel-width": scene.channel_width,
        "sync-time": f"{Decimal(start.numerator) / start.denominator:.12f}",
    }
    if (site := simulator.site) is not None:
        options["site"] = [site.latitude, site.longitude, site.height]
    if simulator.phase_centre is not None:
        options["phase-centre"] = '"{:.9f},{:.9f}"'.format(*simulator.phase_centre)
    return "".join(f"{name} = {value}\n" for name, value in options.items()).encode()


def _marks_around(cosine: float, step: float) -> FloatArray:
    """Up to 17 multiples of `step`, which do not pass through the burst unless by chance."""
    marks = (round(cosine / step) + np.arange(-8, 9)) * step
    return np.asarray(marks[np.abs(marks) <= 1])
