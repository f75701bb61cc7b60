"""From a recording to files of beam powers or of voltage beams."""

import os
import threading
from dataclasses import fields
from typing import Any

from gpubeam.io.outputs.dada import file as dada_file
from gpubeam.io.outputs.formats import format_for
from gpubeam.io.recordings.recording import Recording
from gpubeam.pipeline.beams import BeamStage, smallest_share
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.job import Job, Summary
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.ranks import Ranks
from gpubeam.pipeline.settings import BeamSettings, MachineSettings, RunSettings
from gpubeam.pipeline.stage import Stage
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.voltages import TiedStage
from gpubeam.tasks.options import as_progress, make_settings

_ALSO_FOR_VOLTAGES = ("directions", "feeds", "true_delays", "pointing_interval")
_ONLY_FOR_POWERS = (
    *(entry.name for entry in fields(BeamSettings) if entry.name not in _ALSO_FOR_VOLTAGES),
    *("bits", "split_products", "telescope_id", "parts"),
)


def run(
    recording: str | os.PathLike[str] | Recording,
    output: str | os.PathLike[str],
    *,
    antennas: Any = None,
    directions: Any = None,
    gains: Any = None,
    time_average: int = 1,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
    stop_on_signals: bool = False,
    options_file: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Summary:
    """Writes the beam powers of a recording, as `gpubeam run` does.

    Under mpiexec or srun each rank takes a share of the channels, unless `independent=True`.
    After an error, the rows that were finished are kept in a partial file, which a note on the
    error names.

    Parameters
    ----------
    recording
        A file, "-" for standard input, "udp://HOST:PORT" for SPEAD, or a `Recording`.
    output
        An HDF5 file, NAME.fil for a filterbank of each beam, or "-" for standard output.
    antennas
        A table's file, an `AntennaTable`, an `AntennaArray`, or (n, 3) metres east, north and up.
        `instrument` may name a preset instead.
    directions
        A table's file, a `DirectionTable`, (n, 2) cosines, (n, 3) unit vectors, or a SkyCoord of
        sources to follow. By default the FFT beams are written.
    gains
        A file, a `Calibration`, or an array that broadcasts to (channel, pol, antenna).
    time_average
        Samples in one output, after upchannelization.
    progress
        Is told how the work goes.
    stop
        Once any thread sets it, the work ends after the current block, with a partial output.
    stop_on_signals
        Whether Ctrl-C, SIGTERM and their like do the same. It sets handlers while the work lasts.
    options_file
        The file that these options came from, if any. It is recorded and never written over.
    **options
        The command's other options, by their names in a config file, such as `overwrite`,
        `upchannelize` or `site`. Arrays may stand in place of files.
    """
    given = {
        "recording": recording,
        "output": output,
        "antennas": antennas,
        "directions": directions,
        "gains": gains,
        "options_file": options_file,
    }
    if time_average != 1 or "time-average" not in options:  # A config file spells it so.
        given["time_average"] = time_average
    settings = make_settings(RunSettings, "run", given | options)

    def make_stage(source: Input, machine: MachineSettings, ranks: Ranks) -> Stage:
        n_channels = source.recording.layout.n_channels
        channels = ranks.share(n_channels, smallest_share(n_channels, settings.beams))
        return BeamStage(source, settings.beams, machine, channels)

    job = Job(settings, as_progress(progress), Stop(stop), on_signals=stop_on_signals)
    return job.run(make_stage, format_for(settings.output.output))


def tie(
    recording: str | os.PathLike[str] | Recording,
    output: str | os.PathLike[str],
    *,
    antennas: Any = None,
    directions: Any,
    gains: Any = None,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
    stop_on_signals: bool = False,
    options_file: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Summary:
    """Writes tied-array voltage beams, as `gpubeam tie` does.

    For the output NAME.dada, each beam gets a PSRDADA file, from NAME-0000.dada on. The other
    parameters are those of `run`.
    """
    given = {
        "recording": recording,
        "output": output,
        "antennas": antennas,
        "directions": directions,
        "gains": gains,
        "options_file": options_file,
    }
    settings = make_settings(RunSettings, "tie", given | options, but=_ONLY_FOR_POWERS)
    if settings.beams.directions is None:
        raise ValueError("voltage beams need directions")

    def make_stage(source: Input, machine: MachineSettings, ranks: Ranks) -> Stage:
        channels = ranks.share(source.recording.layout.n_channels, 1)
        return TiedStage(source, settings.beams, machine, channels)

    job = Job(settings, as_progress(progress), Stop(stop), on_signals=stop_on_signals)
    return job.run(make_stage, dada_file, wants_lattice=False)
