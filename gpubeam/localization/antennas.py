"""The antennas that took part in each channel's beams."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.fft
import scipy.sparse

from gpubeam.checks import as_complex, as_positive, broadcast
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray, Shape
from gpubeam.geometry.array import AntennaArray, as_positions, cell_offsets
from gpubeam.weights.baselines import last_axes


def live_inputs(gains: Any, n_channels: int, n_antennas: int, weights: Any = None) -> FloatArray:
    """Each input's weight in the beams (channel, pol, antenna), which is zero where its gain is.

    The size of a gain does not count, since it only undoes a receiver's.
    """
    values = np.array(1.0) if weights is None else as_positive("weights", weights, or_zero=True)
    is_live = np.array(True) if gains is None else as_complex("gains", gains) != 0
    pol_axes = [table.shape[-2] for table in (values, is_live) if table.ndim > 1]
    shape = (n_channels, min(2, max(pol_axes, default=1)), n_antennas)
    values = broadcast("weights", values, shape, "(channel, pol, antenna)")
    values = values * broadcast("gains", is_live, shape, "(channel, pol, antenna)")
    # Their scale is free. With a mean of 1, the live ones sum to their number.
    sums = values.sum(axis=(1, 2), keepdims=True).clip(1e-300)
    return np.asarray(values * np.count_nonzero(values, axis=(1, 2), keepdims=True) / sums)


@dataclass(frozen=True, eq=False)
class SignalPath:
    """What was done to the signals on their way. A direction of zeros means nothing was."""

    channel_width: float = 0.0  # Hz, across which a delay decorrelates a pair; 0 if it does not
    # The direction from which a wave has no delay left within a channel.
    aligned_to: FloatArray = field(default_factory=lambda: np.zeros(3))
    # The direction from which a wave has no phase left for an antenna's distance from its cell.
    phased_to: FloatArray = field(default_factory=lambda: np.zeros(3))


class LiveAntennas:
    """`array` holds those that are live in any channel. The other attributes start with a channel.

    A beam is the mean of its polarizations, in which noise goes as the number of live antennas
    and a source as its square. An input that is weighted by one over its noise counts as that
    share of an antenna, for the source and for the noise alike.
    """

    def __init__(self, array: AntennaArray, live: FloatArray, signal_path: SignalPath) -> None:
        self.signal_path = signal_path
        n_channels = len(live)
        live = live[:1] if (live == live[0]).all() else live
        ever = live.any(axis=(0, 1))
        if not ever.any():
            raise ValueError("gains must not be zero for every antenna")
        self.array = AntennaArray(array.cells[ever], array.basis)
        self.array._surveyed_at(as_positions(array)[ever])
        self.centred = self.array.positions - self.array.positions.mean(axis=0)

        def each_channel(values: AnyArray) -> FloatArray:
            return np.broadcast_to(values, (n_channels, *values.shape[1:]))

        inputs = live[..., ever].astype(float)
        counts = inputs.sum(axis=2)
        n_pairs = np.maximum((counts**2).sum(axis=1), 1)
        centres = inputs @ self.centred / np.maximum(counts, 1)[..., None]
        squares = inputs @ (self.centred[:, :, None] * self.centred[:, None]).reshape(-1, 9)
        moments = np.einsum("cp,cpx->cx", counts, squares).reshape(-1, 3, 3)
        moments -= np.einsum("cp,cpi,cpj->cij", counts**2, centres, centres)
        in_cells = self._on_cells(inputs.reshape(-1, ever.sum()), self.array.shape)
        at_zero = (in_cells**2).reshape(len(inputs), -1).sum(axis=1)

        # (channel, pol, antenna) the weights, and whether all channels have the same.
        self.inputs = each_channel(inputs)
        self.is_constant = len(inputs) == 1
        # The share of each antenna in a source's signal; (channel, antenna), summing to 1.
        self.shares = each_channel(np.einsum("cp,cpa->ca", counts, inputs) / n_pairs[:, None])
        # A source's beam over its power at one antenna, which is n if all n antennas are live.
        self.gain = each_channel(n_pairs / np.maximum(counts.sum(axis=1), 1))
        # The share of the pairs that lie on the zero baseline, which is usually 1 / n.
        self.zero_share = each_channel(np.where(at_zero > 0, at_zero / n_pairs, 1))
        # (channel, 3, 3) the mean of q qᵀ, for positions q about their mean
        self.moments = each_channel(moments / n_pairs[:, None, None])
        # The share of the samples that count: half, if one polarization is dead.
        self.sample_share = each_channel(counts.sum(axis=1) ** 2 / n_pairs / counts.shape[1])

    def take(self, channels: BoolArray | IntArray) -> Self:
        some = copy.copy(self)
        for name in ("inputs", "shares", "gain", "zero_share", "moments", "sample_share"):
            setattr(some, name, getattr(self, name)[channels])
        return some

    def residual_paths(self, direction: FloatArray) -> FloatArray:
        """(antenna,) metres by which a source leads at each, over what it would at its cell."""
        return self.array.residuals @ (direction - self.signal_path.phased_to)

    def transform(self, values: AnyArray, fft_shape: Shape) -> ComplexArray:
        """The spatial FFT (..., *fft_shape) of values (..., antenna)."""
        grids = self._on_cells(values.reshape(-1, values.shape[-1]), self.array.shape)
        spectra = scipy.fft.fftn(grids, fft_shape, axes=last_axes(self.array))
        return np.asarray(spectra).reshape(*values.shape[:-1], *fft_shape)

    def _on_cells(self, values: AnyArray, shape: Shape) -> AnyArray:
        n = self.array.n_antennas
        places = np.ravel_multi_index(tuple(cell_offsets(self.array).T), shape)
        adder = scipy.sparse.csr_array((np.ones(n), (places, np.arange(n))), (math.prod(shape), n))
        return np.asarray(adder @ values.T).T.reshape(len(values), *shape)
