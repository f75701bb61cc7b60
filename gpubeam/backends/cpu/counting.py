"""Counts, on the host, what a mask keeps of each average."""

from typing import Any

import numpy as np

from gpubeam.backends.plan import Plan
from gpubeam.dtypes import BoolArray, IntArray


class KeptCounter:
    """State that is None while nothing is masked, so that a plain stream pays nothing."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._full = plan.time_average * plan.channel_average
        self._full_scale = np.array(plan.scale / self._full, np.float32)
        self._n_held = self._n_rows = 0
        self._held_keep: BoolArray | None = None
        self._open_lost: IntArray | None = None
        self._counts: IntArray | None = None

    def take(
        self, mask: BoolArray | None, n_times: int, n_spectra: int, n_open: int
    ) -> tuple[BoolArray | None, Any]:
        """Which (spectrum, channel) to keep, and the factor that turns each sum into a mean."""
        plan = self._plan
        keep = mask if plan.n_fine == 1 else self._keep_spectra(mask, n_times, n_spectra)
        self._n_rows, self._counts = (n_open + n_spectra) // plan.time_average, None
        if keep is None and self._open_lost is None:
            return None, self._full_scale
        lost = np.zeros((self._n_rows + 1, plan.layout.n_channels), np.int64)
        if keep is not None and n_spectra:
            starts = np.arange(-n_open, n_spectra, plan.time_average).clip(0)
            lost[: len(starts)] = np.add.reduceat(~keep, starts, axis=0, dtype=np.int64)
        if self._open_lost is not None:
            lost[0] += self._open_lost
        self._open_lost = lost[-1].copy() if lost[-1].any() else None
        fine = np.repeat(lost[:-1], plan.n_fine, axis=1)
        groups = fine.reshape(self._n_rows, plan.n_outputs, plan.channel_average)
        counts = self._counts = self._full - groups.sum(axis=2)
        scales = (plan.scale / np.maximum(counts, 1)).astype(np.float32)
        return keep, scales[:, :, None, None]

    def _keep_spectra(
        self, mask: BoolArray | None, n_times: int, n_spectra: int
    ) -> BoolArray | None:
        """A spectrum is kept only if every sample that it reads is."""
        plan, n_held, held = self._plan, self._n_held, self._held_keep
        self._n_held += n_times - n_spectra * plan.n_fine
        if mask is None and held is None:
            return None
        joined = np.ones((n_held + n_times, plan.layout.n_channels), bool)
        joined[:n_held] = True if held is None else held
        joined[n_held:] = True if mask is None else mask
        rest = joined[n_spectra * plan.n_fine :]
        self._held_keep = None if rest.all() else rest.copy()
        n_frames = len(joined) // plan.n_fine
        frames = joined[: n_frames * plan.n_fine].reshape(n_frames, plan.n_fine, joined.shape[1])
        whole = np.asarray(frames.all(axis=1))
        taps = [whole[tap : tap + n_spectra] for tap in range(plan.pfb_taps)]
        return np.asarray(np.logical_and.reduce(taps))

    def latest(self) -> IntArray:
        if self._counts is None:
            return np.full((self._n_rows, self._plan.n_outputs), self._full)
        return self._counts

    def save(self, n_open: int, n_held: int) -> tuple[IntArray, BoolArray]:
        n_channels = self._plan.layout.n_channels
        lost = np.zeros(n_channels, np.int64) if self._open_lost is None else self._open_lost
        held = np.ones((n_held, n_channels), bool) if self._held_keep is None else self._held_keep
        return n_open - lost, held

    def restore(self, lost: IntArray, held_keep: BoolArray) -> None:
        self._open_lost, self._held_keep, self._n_held = lost, held_keep, len(held_keep)
