"""What one rank of `gpubeam run` reads, and its engine."""

import os
from pathlib import Path

from gpubeam.backends.cuda.probe import count_devices
from gpubeam.backends.plan import channel_unit
from gpubeam.backends.threads import usable_cores
from gpubeam.cli import setup
from gpubeam.cli.ranks import Ranks
from gpubeam.io.layout_tables import read_directions


class Job:
    def __init__(self, path: Path, options: setup.Options, ranks: Ranks) -> None:
        if ranks.size > 1 and str(path) == "-":
            raise ValueError("several ranks cannot share standard input; give a file")
        self.options = options
        self.array, self.antenna_names = setup.load_antennas(options)
        self.recording = setup.load_recording(path, self.array, options)
        self.mask = setup.load_mask(self.recording, options)
        self.beam_names = self.directions = None
        if options["directions"] is not None:
            self.beam_names, self.directions = read_directions(
                options["directions"], options["encoding"]
            )

        n_channels, n_fine = self.recording.layout.n_channels, options["upchannelize"]
        unit = channel_unit(options["channel_average"], n_fine)
        # If the averages do not divide the band, the engine says so.
        self.channels = slice(0, n_channels) if n_channels % unit else ranks.share(n_channels, unit)
        own = dict(options)
        if ranks.size > 1:
            cores = usable_cores()
            # A launcher that pinned this rank has already shared the cores out.
            fair = min(cores, max(1, (os.cpu_count() or 1) // ranks.local_size))
            own["threads"] = options["threads"] or fair
            if options["device"] is None and options["backend"] in ("auto", "cuda"):
                own["device"] = ranks.local_rank % max(1, count_devices())
        self.engine = setup.make_engine(
            self.array, self.recording, own, self.directions, self.channels
        )

        self.samples_per_row = options["time_average"] * n_fine
        self.lead_in = (options["pfb_taps"] - 1) * n_fine
        self.row_shape = (
            n_channels * n_fine // options["channel_average"],
            *self.engine.output_shape(0)[2:],
        )
        needed, n_samples = self.samples_per_row + self.lead_in, self.recording.n_samples
        if n_samples is not None and n_samples < needed:
            raise ValueError(f"{path} has {n_samples:,} samples, and one average needs {needed:,}")
