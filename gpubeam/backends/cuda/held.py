"""The samples that a filter bank holds from block to block; see kernels/cuda/stretch.cuh."""

from typing import NamedTuple

import numpy as np

from gpubeam.backends.cuda.counting import in_teams
from gpubeam.backends.cuda.launch import Step, Steps, StepsTo, kernel
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Buffer, allocate
from gpubeam.backends.cuda.samples import Samples, describe_layout, describe_mask, lies_in_words
from gpubeam.backends.plan import Plan
from gpubeam.samples import ENCODINGS


class Stretches(NamedTuple):
    """The samples of some spectra."""

    held: Samples
    fresh: Samples
    first: int  # the first spectrum's time, counted from the first held sample
    n_spectra: int


class HeldSamples:
    def __init__(self, plan: Plan) -> None:
        self._plan, layout = plan, plan.layout
        # Packed samples (time, channel, pol, antenna), and their mask (time, channel).
        shape = (self._seam_end(plan.spectrum_length - 1), *layout.sizes.values())
        self.items = allocate(shape, layout.item_dtype, "held samples", FEWER_CHANNELS)
        self.keep = allocate(shape[:2], np.bool_, "held samples", FEWER_CHANNELS)
        self._keep_spectra = Buffer("fine channels")  # bool (spectrum, channel)

    def _seam_end(self, n_held: int) -> int:
        """Where the last spectrum ends that begins among so many held samples."""
        plan = self._plan
        return (n_held - 1) // plan.n_fine * plan.n_fine + plan.spectrum_length

    def describe(self, n_held: int) -> Samples:
        layout, address = self._plan.layout, self.items.data.ptr
        return describe_layout(layout, self.items.strides, self.keep.strides)._replace(
            data=address,
            keep=self.keep.data.ptr,
            n_times=n_held,
            in_words=lies_in_words(layout, address, self.items.strides),
        )

    def extend(self, n_held: int, fresh: Samples) -> Steps:
        """Appends enough fresh samples to complete every spectrum that begins among the held."""
        if n_held and fresh.n_times:
            n_wanted = self._seam_end(n_held) - n_held
            yield self._copy(fresh.times(0, min(n_wanted, fresh.n_times)), n_held)

    def hold_rest(self, n_held: int, fresh: Samples, n_spectra: int) -> Steps:
        """Keeps what the first `n_spectra` have not finished with."""
        start = n_spectra * self._plan.n_fine
        n_left = n_held + fresh.n_times - start
        if start >= n_held and n_left:
            yield self._copy(fresh.times(start - n_held, n_left), 0)
        elif 0 < start < n_held:
            yield self._copy(self.describe(n_held).times(start, n_left), 0)

    def _copy(self, source: Samples, first: int) -> Step:
        if source.in_words and source.antenna_stride < 4:  # A thread then moves several antennas.
            source = source._replace(
                n_antennas=source.n_antennas * source.antenna_stride // 4,
                antenna_stride=4,
                encoding=ENCODINGS.index("int16"),
            )
        n_inputs = source.n_channels * source.n_pol * source.n_antennas
        return kernel("hold")(
            total=min(source.n_times, self._plan.n_fine) * n_inputs,
            source=source,
            step=self._plan.n_fine,
            out=self.items[first:].view(np.uint8),
            keep=self.keep[first:],
        )

    def mask_spectra(self, stretches: Stretches) -> StepsTo[Samples]:
        """A spectrum is kept only if all its samples are."""
        shape = stretches.n_spectra, stretches.fresh.n_channels
        keep = self._keep_spectra.take(shape, np.bool_)
        yield in_teams(
            "keep_spectra",
            total=keep.size,
            n_terms=self._plan.spectrum_length,
            held=stretches.held,
            fresh=stretches.fresh,
            first=stretches.first,
            n_fine=self._plan.n_fine,
            length=self._plan.spectrum_length,
            keep=keep,
        )
        return describe_mask(keep)
