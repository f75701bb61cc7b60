"""Names a job's files and opens them: in which format, for which rank, and for which stretch."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpubeam.io.outputs import names
from gpubeam.io.outputs.formats import OutputFormat
from gpubeam.io.outputs.hdf5 import file as hdf5_file
from gpubeam.io.outputs.hdf5 import parts as hdf5_parts
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.outputs.stored import Heading
from gpubeam.names import warn_unused
from gpubeam.pipeline.output import Finished, Opened, Output
from gpubeam.pipeline.ranks import Ranks
from gpubeam.pipeline.settings import OutputSettings, warn_of_given
from gpubeam.pipeline.stage import Stage

MOST_LISTED = 5  # files in a warning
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
        self.bits = output_format.bits(settings.bits)
        self.bytes_per_row = stage.row_bytes * self.bits // 32

    def open(self) -> Output | None:
        """This rank's output, if it has one."""
        if self._ranks.rank > 0 and not self.is_in_parts:
            return None
        if self._settings.rollover is None:
            return Output(self._prepare, None)
        return Output(self._prepare, max(1, round(self._settings.rollover / self._stage.time_step)))

    def _name(self, number: int) -> Path:
        path = self._settings.output
        return path if self._settings.rollover is None else names.stretch_name(path, number)

    def _heading(self, number: int, first_row: int) -> Heading:
        heading = self._stage.heading(first_row, self._recorded, on_the_sky=self._format.NEEDS_SKY)
        settings = self._settings
        return replace(
            heading,
            bits=settings.bits,
            split_products=settings.split_products,
            telescope_id=settings.telescope_id,
            stretch=None if settings.rollover is None else number,
        )

    def _prepare(self, number: int, first_row: int) -> Opened:
        name, heading, stage = self._name(number), self._heading(number, first_row), self._stage
        files = self._format.file_names(name, heading)
        is_first = number == 0 and self._ranks.rank == 0
        leftovers = self._leftovers(files) if is_first else []
        if self.is_in_parts:
            Staging(files, self._inputs, self._settings.overwrite)  # It refuses before the work.
            per_channel = len(stage.frequencies) / stage.source.recording.layout.n_channels
            own = slice(
                *(round(end * per_channel) for end in (stage.channels.start, stage.channels.stop))
            )
            files = [names.part_name(name, self._ranks.rank)]
            heading = heading.of_channels(own)
        staging = Staging(files, self._inputs, self._settings.overwrite, leftovers)
        return Opened(staging, partial(self._format.open_writer, heading=heading))

    def _leftovers(self, first_files: list[Path]) -> list[Path]:
        """The files of an earlier output of this name that are to be deleted.

        It warns of old files that will stay, and could be taken for new ones.
        """
        settings = self._settings
        if not first_files or not settings.output.parent.is_dir():
            return []
        old = names.find_old_files(
            settings.output,
            rolls_over=settings.rollover is not None,
            per_beam=self._format.HAS_FILE_PER_BEAM,
            is_own=self._format.is_own,
        )
        # They are refused now, and not days later when the run comes to their numbers.
        foreign = [path for path in old.in_the_way if path in old.alike]
        if foreign and not settings.overwrite:
            raise ValueError(
                f"{foreign[0]} exists, and a later file of this output would need its name; "
                "move it, or choose another output"
            )
        Staging(old.in_the_way, self._inputs, settings.overwrite)

        replaced = set(first_files)
        if self.is_in_parts:
            replaced |= {names.part_name(first_files[0], rank) for rank in range(self._ranks.size)}
        own = [path for path in old.own if path not in replaced]
        alike = [path.name for path in old.alike if path not in replaced]
        if alike:
            listed = ", ".join(alike[:MOST_LISTED]) + (", ..." if len(alike) > MOST_LISTED else "")
            danger = "; each is replaced if the run comes to its number" if foreign else ""
            warnings.warn(f"beside the new files lie older ones: {listed}{danger}", stacklevel=2)
        if own and not settings.overwrite:
            message = f"{names.name_files(own)} of an earlier run will lie among the new files"
            warnings.warn(message, stacklevel=2)
        return own if settings.overwrite else []

    def join(self, parts: list[Finished]) -> list[Path]:
        """On rank 0, writes the file through which every rank's part is read."""
        name, heading = (
            self._name(parts[0].number),
            self._heading(parts[0].number, parts[0].first_row),
        )
        with Staging(
            hdf5_file.file_names(name, heading), self._inputs, self._settings.overwrite
        ) as staging:
            files = [part.files[0] for part in parts]
            hdf5_parts.write_joined(staging.paths[0], files, heading, complete=parts[0].complete)
            return staging.publish(complete=parts[0].complete)
