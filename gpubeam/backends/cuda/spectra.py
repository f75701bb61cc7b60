"""Upchannelization on the GPU, into a buffer of fine channels."""

from typing import Any

import numpy as np

from gpubeam.backends.cuda.held import Stretches
from gpubeam.backends.cuda.launch import Steps, StepsTo, kernel
from gpubeam.backends.cuda.memory import Buffer, Transform, constant
from gpubeam.backends.cuda.samples import Samples, describe_spectra
from gpubeam.backends.cuda.specialization import UpchannelizerSizes
from gpubeam.backends.cuda.summations import unit_roots
from gpubeam.backends.plan import Plan
from gpubeam.dtypes import ComplexArray

LARGEST_FLOAT16 = 65000.0  # with room for rounding


class GeneralFilterBank:
    """Fold, cuFFT and transpose."""

    value_bytes = Transform.BYTES_PER_VALUE
    scale = 1.0

    def __init__(self, plan: Plan) -> None:
        self._plan, self._window = plan, constant(plan.window, "tables")
        self._transform = Transform((plan.n_fine,))  # (channel × spectrum × pol × antenna, fine)
        self._fold, self._transpose = kernel("fold"), kernel("transpose_voltages")

    def __call__(self, stretches: Stretches, gains: Any, spectra: Any) -> Steps:
        n_fine, n_inputs = self._plan.n_fine, spectra.shape[3] * spectra.shape[4]
        folded = self._transform.take(spectra.size // n_fine)
        yield self._fold(
            total=folded.size,
            **stretches._asdict(),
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
        if gains is not None:
            yield kernel("weigh_spectra")(
                total=spectra.size,
                gains=gains,
                n_spectra=stretches.n_spectra,
                n_values=n_fine * n_inputs,
                spectra=spectra,
            )


class FusedFilterBank:
    """All of that in one kernel."""

    value_bytes = 0

    def __init__(self, plan: Plan, sizes: UpchannelizerSizes) -> None:
        self._n_fine, self._sizes = plan.n_fine, sizes
        self.scale = _scale_for_16_bits(plan) if sizes.in_16_bits else 1.0
        self._window = constant(plan.real_window * np.float32(self.scale), "tables")
        self._roots = unit_roots(2 * plan.n_fine)
        self._upchannelize = kernel("upchannelize", "upchannelize", sizes)

    def __call__(self, stretches: Stretches, gains: Any, spectra: Any) -> Steps:
        n_series = spectra.size // self._n_fine
        upchannelize = self._upchannelize
        if gains is not None:
            # It is compiled apart, so that gains for coarse channels pay nothing for it.
            sizes = self._sizes._replace(has_gains=True)
            upchannelize = kernel("upchannelize", "upchannelize", sizes)
        yield upchannelize.on_grid(
            -(-n_series // self._sizes.series),
            self._sizes.threads,
            n_series=n_series,
            **stretches._asdict(),
            window=self._window,
            roots=self._roots,
            gains=gains,
            spectra=spectra.view(np.uint8),
        )


class Upchannelizer:
    def __init__(self, plan: Plan, sizes: UpchannelizerSizes | None) -> None:
        self._plan = plan
        self._filter = GeneralFilterBank(plan) if sizes is None else FusedFilterBank(plan, sizes)
        self._dtype = np.dtype(np.uint32 if sizes and sizes.in_16_bits else np.complex64)
        self.scale = self._filter.scale  # by which the fine channels come out too small
        value_bytes = self._dtype.itemsize + self._filter.value_bytes
        self.snapshot_bytes = value_bytes * plan.layout.n_antennas
        self._spectra = Buffer("fine channels")  # (channel, spectrum, fine, pol, antenna)

    def split_gains(self, gains: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Two factors of gains (channel, fine, pol, antenna): one for the summation, and its own.

        The first is (channel, pol, antenna). The second has rising fine channels, and is at most 1,
        so that they stay within float16.
        """
        largest = np.abs(gains).max(axis=1)
        # Complex division overflows if the divisor is subnormal.
        divisors = np.maximum(largest, np.finfo(np.float32).tiny)
        rising = gains[:, ::-1] if self._plan.descending else gains
        coarse = np.where(largest > 0, divisors, 0).astype(np.complex64)
        return coarse, rising / divisors[:, None]

    def __call__(self, stretches: Stretches, keep: Samples, gains: Any) -> StepsTo[Samples]:
        """`gains` is None, or these channels' part of its own factor from `split_gains`."""
        fresh, n_fine = stretches.fresh, self._plan.n_fine
        shape = (fresh.n_channels, stretches.n_spectra, n_fine, fresh.n_pol, fresh.n_antennas)
        spectra = self._spectra.take(shape, self._dtype)
        yield from self._filter(stretches, gains, spectra)
        return describe_spectra(spectra, keep, self._plan.descending)


def _scale_for_16_bits(plan: Plan) -> float:
    """A power of two that keeps every fine channel of integer samples within float16."""
    largest_sample = np.sqrt(2) * 2 ** (4 * plan.layout.item_dtype.itemsize - 1)
    largest = largest_sample * np.abs(plan.real_window).sum()
    return float(min(1.0, 2 ** np.floor(np.log2(LARGEST_FLOAT16 / largest))))
