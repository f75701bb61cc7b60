"""From a recording to files of beams, in one process or in several."""

from gpubeam.io.outputs.dada import file as dada_file
from gpubeam.io.outputs.formats import format_for
from gpubeam.pipeline.beams import BeamStage, smallest_share
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.job import Job, Summary
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.ranks import Ranks
from gpubeam.pipeline.settings import MachineSettings, RunSettings
from gpubeam.pipeline.stage import Stage
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.voltages import TiedStage


def run(
    settings: RunSettings, progress: Progress | None = None, stop: Stop | None = None
) -> Summary | None:
    """Writes beam powers, and gives a summary on rank 0.

    After a signal, or if another thread sets `stop`, the output is kept as incomplete.
    """

    def make_stage(source: Input, machine: MachineSettings, ranks: Ranks) -> Stage:
        n_channels = source.recording.layout.n_channels
        channels = ranks.share(n_channels, smallest_share(n_channels, settings.beams))
        return BeamStage(source, settings.beams, machine, channels)

    return Job(settings, progress, stop).run(make_stage, format_for(settings.output.output))


def tie(
    settings: RunSettings, progress: Progress | None = None, stop: Stop | None = None
) -> Summary | None:
    """The same for tied-array voltage beams. Of `settings.beams` it uses only the directions."""
    directions = settings.beams.directions
    if directions is None:
        raise ValueError("voltage beams need directions")

    def make_stage(source: Input, machine: MachineSettings, ranks: Ranks) -> Stage:
        return TiedStage(
            source, directions, machine, ranks.share(source.recording.layout.n_channels, 1)
        )

    return Job(settings, progress, stop).run(make_stage, dada_file, wants_lattice=False)
