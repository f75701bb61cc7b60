"""Upchannelization on the GPU, with the samples that it holds from block to block."""

from collections.abc import Generator
from typing import Any

import numpy as np

from gpubeam.backends.cuda.launch import Step, Steps, kernel
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Buffer, Transform, allocate, constant
from gpubeam.backends.cuda.samples import Samples, describe_layout, describe_spectra
from gpubeam.backends.cuda.specialization import UpchannelizerSizes
from gpubeam.backends.cuda.summations import unit_roots
from gpubeam.backends.plan import Plan


class GeneralFilterBank:
    """Fold, cuFFT and transpose."""

    value_bytes = Transform.BYTES_PER_VALUE

    def __init__(self, plan: Plan) -> None:
        self._plan, self._window = plan, constant(plan.window, "tables")
        self._transform = Transform((plan.n_fine,))  # (channel × spectrum × pol × antenna, fine)
        self._fold, self._transpose = kernel("fold"), kernel("transpose_voltages")

    def __call__(self, held: Samples, fresh: Samples, first: int, spectra: Any) -> Steps:
        n_fine, n_inputs = self._plan.n_fine, fresh.n_pol * fresh.n_antennas
        folded = self._transform.take(spectra.size // n_fine)
        yield self._fold(
            total=folded.size,
            held=held,
            fresh=fresh,
            first=first,
            n_spectra=spectra.shape[1],
            window=self._window,
            n_fine=n_fine,
            n_taps=self._plan.pfb_taps,
            out=folded,
        )
        yield self._transform.step(folded)
        yield self._transpose(
            total=spectra.size,
            source=folded,
            n_rows=n_inputs,
            n_columns=n_fine,
            padded=n_inputs,
            out=spectra,
        )


class FusedFilterBank:
    """All of that in one kernel."""

    value_bytes = 0

    def __init__(self, plan: Plan, sizes: UpchannelizerSizes) -> None:
        self._n_fine, self._sizes = plan.n_fine, sizes
        self._window = constant(plan.real_window, "tables")
        self._roots = unit_roots(2 * plan.n_fine)
        self._upchannelize = kernel("upchannelize", "upchannelize", sizes)

    def __call__(self, held: Samples, fresh: Samples, first: int, spectra: Any) -> Steps:
        n_series = spectra.size // self._n_fine
        yield self._upchannelize.on_grid(
            -(-n_series // self._sizes.series),
            self._sizes.threads,
            n_series=n_series,
            held=held,
            fresh=fresh,
            first=first,
            n_spectra=spectra.shape[1],
            window=self._window,
            roots=self._roots,
            spectra=spectra,
        )


class Upchannelizer:
    def __init__(self, plan: Plan, sizes: UpchannelizerSizes | None) -> None:
        self._plan, layout = plan, plan.layout
        self._filter = GeneralFilterBank(plan) if sizes is None else FusedFilterBank(plan, sizes)
        self.snapshot_bytes = (8 + self._filter.value_bytes) * layout.n_antennas
        self._spectra = Buffer("fine channels")  # complex64 (channel, spectrum, fine, pol, antenna)
        self._keep = Buffer("fine channels")  # bool (spectrum, channel)
        # Packed samples (time, channel, pol, antenna), and their mask (time, channel).
        shape = (plan.spectrum_length - 1, *layout.sizes.values())
        self.held = allocate(shape, layout.item_dtype, "held samples", FEWER_CHANNELS)
        self.held_keep = allocate(shape[:2], np.bool_, "held samples", FEWER_CHANNELS)
        self._keep_spectra, self._hold = kernel("keep_spectra"), kernel("hold")

    def describe_held(self, n_held: int) -> Samples:
        held = describe_layout(self._plan.layout, self.held.strides, self.held_keep.strides)
        return held._replace(data=self.held.data.ptr, keep=self.held_keep.data.ptr, n_times=n_held)

    def __call__(
        self, held: Samples, fresh: Samples, first_spectrum: int, n_spectra: int
    ) -> Generator[Step, None, Samples]:
        """Returns some of the spectra in the held samples followed by the fresh ones."""
        plan, first = self._plan, first_spectrum * self._plan.n_fine
        shape = (fresh.n_channels, n_spectra, plan.n_fine, fresh.n_pol, fresh.n_antennas)
        spectra = self._spectra.take(shape, np.complex64)
        keep = self._keep.take((n_spectra, fresh.n_channels), np.bool_)
        yield from self._filter(held, fresh, first, spectra)
        yield self._keep_spectra(
            total=keep.size,
            held=held,
            fresh=fresh,
            first=first,
            n_fine=plan.n_fine,
            n_taps=plan.pfb_taps,
            keep=keep,
        )
        return describe_spectra(spectra, keep, plan.descending)

    def hold(self, held: Samples, fresh: Samples, n_spectra: int) -> Steps:
        """Keeps what the first `n_spectra` have not finished with."""
        n_fine = self._plan.n_fine
        n_left = held.n_times + fresh.n_times - n_spectra * n_fine
        if n_left and fresh.n_times:
            yield self._hold(
                total=min(n_left, n_fine) * fresh.n_channels * fresh.n_pol * fresh.n_antennas,
                held=held,
                fresh=fresh,
                first=n_spectra * n_fine,
                n_fine=n_fine,
                out=self.held.view(np.uint8),
                keep=self.held_keep,
            )
