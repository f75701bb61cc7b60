"""Names a job's files and opens them: in which format, for which rank, and for which stretch."""

import re
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpubeam.checks import as_size
from gpubeam.io.outputs.formats import OutputFormat
from gpubeam.io.outputs.hdf5 import file as hdf5_file
from gpubeam.io.outputs.hdf5 import parts as hdf5_parts
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.outputs.stored import Heading
from gpubeam.names import warn_unused
from gpubeam.pipeline.output import Finished, Opened, Output, name_files
from gpubeam.pipeline.ranks import Ranks
from gpubeam.pipeline.settings import OutputSettings, warn_of_given
from gpubeam.pipeline.stage import Stage

_FORMAT_OPTIONS = ("bits", "split_products", "telescope_id", "rollover", "parts")


class Destination:
    def __init__(
        self,
        settings: OutputSettings,
        output_format: OutputFormat,
        stage: Stage,
        ranks: Ranks,
        recorded: dict[str, Any],
        inputs: list[Path],
    ) -> None:
        """`recorded` is the settings that the output records. `inputs` are never written over."""
        unused = [name for name in _FORMAT_OPTIONS if name not in output_format.OWN_OPTIONS]
        warn_of_given(settings, f"{settings.output} is {output_format.NAME}", *unused)
        settings = replace(settings, **{name: getattr(OutputSettings, name) for name in unused})
        if settings.parts and ranks.size == 1:
            warn_unused("parts", "there is only one rank")
        self._settings = settings
        self._format = output_format
        self._stage = stage
        self._ranks = ranks
        self._recorded, self._inputs = recorded, inputs
        self.is_in_parts = settings.parts and ranks.size > 1
        self.bytes_per_row = stage.row_bytes * output_format.bits(settings.bits) // 32

    def open(self) -> Output | None:
        """This rank's output, if it has one."""
        if self._ranks.rank > 0 and not self.is_in_parts:
            return None
        if self._settings.rollover is None:
            return Output(self._prepare, None)
        seconds = as_size("rollover", self._settings.rollover, "s")
        return Output(self._prepare, max(1, round(seconds / self._stage.time_step)))

    def _name(self, number: int) -> Path:
        path = self._settings.output
        return (
            path if self._settings.rollover is None else path.with_stem(f"{path.stem}.{number:04d}")
        )

    def _heading(self, first_row: int) -> Heading:
        heading = self._stage.heading(first_row, self._recorded, on_the_sky=self._format.NEEDS_SKY)
        settings = self._settings
        return replace(
            heading,
            bits=settings.bits,
            split_products=settings.split_products,
            telescope_id=settings.telescope_id,
        )

    def _prepare(self, number: int, first_row: int) -> Opened:
        name, heading, stage = self._name(number), self._heading(first_row), self._stage
        files = self._format.file_names(name, heading)
        if self.is_in_parts:
            Staging(files, self._inputs, self._settings.overwrite)  # It refuses before the work.
            per_channel = len(stage.frequencies) / stage.source.recording.layout.n_channels
            own = slice(
                *(round(end * per_channel) for end in (stage.channels.start, stage.channels.stop))
            )
            files = [hdf5_parts.part_name(name, self._ranks.rank)]
            heading = heading.of_channels(own)
        leftovers = self._leftovers(name, files, number) if self._ranks.rank == 0 else []
        staging = Staging(files, self._inputs, self._settings.overwrite, leftovers)
        return Opened(staging, partial(self._format.open_writer, heading=heading))

    def _leftovers(self, name: Path, files: list[Path], number: int) -> list[Path]:
        """What an earlier output of this name left, and the new one would not replace."""
        if not files or not name.parent.is_dir():
            return []
        parts = [
            hdf5_parts.part_name(name, rank) for rank in range(self._ranks.size * self.is_in_parts)
        ]
        found = self._format.leftovers(name, [*files, *parts])
        if self._settings.rollover is not None and number == 0:
            path = self._settings.output
            later = re.compile(
                rf"{re.escape(path.stem)}\.(?!0000\D)\d{{4,}}([-.].+)?{re.escape(path.suffix)}"
            )
            stretches = [p for p in sorted(path.parent.iterdir()) if later.fullmatch(p.name)]
            # They are refused now, and not days later when the run comes to their numbers.
            Staging(stretches, self._inputs, self._settings.overwrite)
            found += [p for p in stretches if self._format.is_own(p)]
        if found and not self._settings.overwrite:
            message = f"{name_files(found)} of an earlier run will lie among the new files"
            warnings.warn(message, stacklevel=2)
        return found if self._settings.overwrite else []

    def join(self, parts: list[Finished]) -> list[Path]:
        """On rank 0, writes the file through which every rank's part is read."""
        name, heading = self._name(parts[0].number), self._heading(parts[0].first_row)
        with Staging(
            hdf5_file.file_names(name, heading), self._inputs, self._settings.overwrite
        ) as staging:
            files = [part.files[0] for part in parts]
            hdf5_parts.write_joined(staging.paths[0], files, heading, complete=parts[0].complete)
            return staging.publish(complete=parts[0].complete)
