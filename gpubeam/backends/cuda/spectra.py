"""Upchannelization on the GPU, with the samples that it holds from block to block."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpubeam.backends.cuda.launch import kernel
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Transform, allocate, constant
from gpubeam.backends.cuda.samples import Samples, describe_block, describe_spectra
from gpubeam.backends.plan import Plan
from gpubeam.formats import AXES


class Upchannelizer:
    def __init__(self, plan: Plan, capacity: int) -> None:
        """`capacity` is the most (channel × spectrum) in one run."""
        self._plan, layout = plan, plan.layout
        self._n_inputs = layout.n_pol * layout.n_antennas
        self._window = constant(plan.window, "tables")
        self._transform = Transform((capacity * self._n_inputs, plan.n_fine))
        self._spectra = allocate((self._transform.values.size,), np.complex64, "fine channels")
        self._keep = allocate((capacity,), np.bool_, "fine channels")
        self._held_layout = replace(layout, sample_format="complex", axes=AXES, conjugate=False)
        shape = self._held_layout.shape(plan.spectrum_length - 1)
        # Two of each, since what is held next is read in part from what is held now.
        self._held = [
            (
                allocate(shape, np.complex64, "held samples", FEWER_CHANNELS),
                allocate(shape[:2], np.bool_, "held samples", FEWER_CHANNELS),
            )
            for _ in range(2)
        ]
        names = "fold", "transpose_voltages", "keep_spectra", "hold"
        self._fold, self._transpose, self._keep_spectra, self._hold = map(kernel, names)

    def held_arrays(self, n_held: int) -> tuple[Any, Any]:
        values, keep = self._held[0]
        return values[:n_held], keep[:n_held]

    def held(self, n_held: int) -> Samples:
        return describe_block(self._held_layout, *self._held[0]).times(0, n_held)

    def __call__(self, held: Samples, fresh: Samples, start: int, n_spectra: int) -> Samples:
        """Fine channels for some of the spectra in the held samples followed by the fresh ones."""
        plan, folded = self._plan, self._transform.values
        first, sizes = start * plan.n_fine, (plan.n_fine, plan.pfb_taps)
        count = fresh.n_channels * n_spectra
        spectra = self._spectra[: count * plan.n_fine * self._n_inputs]
        keep = self._keep[:count].reshape((n_spectra, fresh.n_channels))
        self._fold(folded.size, held, fresh, first, n_spectra, self._window, *sizes, folded)
        self._transform.run()
        self._transpose(spectra.size, folded, self._n_inputs, plan.n_fine, self._n_inputs, spectra)
        self._keep_spectra(count, held, fresh, first, *sizes, keep)
        shape = (fresh.n_channels, n_spectra, plan.n_fine, fresh.n_pol, fresh.n_antennas)
        return describe_spectra(spectra.reshape(shape), keep, plan.descending)

    def hold(self, held: Samples, fresh: Samples, n_spectra: int) -> None:
        """Keeps what the first `n_spectra` have not finished with."""
        first = n_spectra * self._plan.n_fine
        n_values = (held.n_times + fresh.n_times - first) * fresh.n_channels * self._n_inputs
        self._held.reverse()
        self._hold(n_values, held, fresh, first, *self._held[0])
