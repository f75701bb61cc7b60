"""The FFT beamformer."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.backends.base import Backend, Carry
from gpubeam.backends.choice import open_backend, open_pairs
from gpubeam.backends.integer_pairs import matrices_of, suits_integers
from gpubeam.backends.pairs import plan_for
from gpubeam.backends.plan import (
    MEAN,
    SEPARATE,
    STOKES_CIRCULAR,
    STOKES_LINEAR,
    PairPlan,
    Plan,
    single_cell,
)
from gpubeam.checks import (
    MAX_CHANNELS,
    MAX_TABLE_BYTES,
    as_choice,
    as_count,
    as_flag,
    as_frequencies,
    check_limit,
)
from gpubeam.choices import FEEDS, POLARIZATIONS, PRECISIONS
from gpubeam.dtypes import FloatArray, Shape
from gpubeam.engine.base import AveragingEngine, make_layout, make_resources
from gpubeam.engine.delay_warning import DelayCheck
from gpubeam.engine.pointers import LatticePointer, PositionPointer, refuse_lattice_options
from gpubeam.geometry.array import AntennaArray, as_positions
from gpubeam.geometry.directions import as_directions, as_phase_centre, less_phase_centre
from gpubeam.geometry.grid import BeamGrid
from gpubeam.names import option
from gpubeam.samples import AXES
from gpubeam.weights.channels import (
    fine_frequencies,
    sampled_width,
    signed_width,
    warn_of_gaps,
)
from gpubeam.weights.shaping import Shaping
from gpubeam.weights.windows import Aperture, Window

MAX_UPCHANNELIZE = 1024
MAX_PFB_TAPS = 16
MAX_SILENT_SMEARING = 0.01


class _Aim(NamedTuple):
    directions: FloatArray | None
    shaping: Shaping
    smearing_loss: float = 0.0
    phase_centre: FloatArray | None = None

    @property
    def offsets(self) -> FloatArray | None:
        """What the beams are steered by."""
        return less_phase_centre(self.directions, self.phase_centre)


class Beamformer(AveragingEngine):
    """Turns a stream of channelized voltages into averaged beam powers.

    `process` gives float32 (time, channel, [product,] beam), or without directions
    (..., *fft_shape) in FFT order.

    Parameters
    ----------
    array : AntennaArray or (n_antennas, 3)
        The antennas, in the order of the voltages. Plain positions in metres need no lattice, and
        give exact beams toward `directions`; they take no window, taps or FFT shape.
    frequencies : (n_channels,)
        The channels' centres in Hz, in any order.
    directions : (n_beams, 2) or (n_beams, 3)
        East and north direction cosines, or unit vectors. None gives the FFT beams themselves.
    phase_centre : (2,) or (3,)
        The direction to which the F-engines have phased the samples, if they have. FFT beams are
        then about that direction, in place of the zenith.
    window, taper
        The optimal window, applied to intensities, and the naive one, applied to voltages: a
        name, an array for the cells or the antennas, or a name or array for each axis.
    taps
        Regrid from this many FFT beams on each long axis, instead of exactly.
    baseline_weights : (n_beams, *(2N - 1)) or (channel, n_beams, *(2N - 1))
        Beams of your own, in place of `directions`; see `fft_weights_from_baselines`.
    gains : broadcast to (channel, pol, antenna)
        Multiply the samples. A zero removes an input, NaNs and all. With `upchannelize` there may
        be a row for each fine channel instead, in the order in which those come out.
    n_pol
        Polarizations in the voltages, 1 or 2.
    polarization, feeds
        "mean", "separate" or "stokes"; the last two add an axis before the beams. Feeds are
        "linear" (X, Y) or "circular" (R, L).
    time_average, channel_average
        Samples and neighbouring channels in one output, both counted after upchannelization.
    average_first
        Average channels before regridding: cheaper, at the price of `smearing_loss`.
    upchannelize, pfb_taps, channel_width
        Fine channels in each coarse one, by a DFT or with `pfb_taps` > 1 a polyphase filter bank.
        The coarse width in Hz is needed only if `frequencies` are not evenly spaced.
    sample_time
        Seconds between samples, if the coarse channels are oversampled: fine channels are then
        1 / (upchannelize × sample_time) apart.
    precision
        "single" keeps errors under 1e-5 of the peak. "half" allows 1e-3 where that is faster: a
        GPU then stores the fine channels of integer samples in 16 bits. The peak is the brightest
        beam on the sky, whether or not `directions` has it.
    fft_shape
        The FFT's length on each axis. The default is a fast one of at least 2N - 1.
    sample_format, axes, conjugate
        How samples are packed, the order of their axes, and whether to conjugate them first.
    backend
        "auto", "cuda", "native" or "numpy".
    threads, device
        CPU threads (default: every usable core), and the GPU's number (default: the current one).
    fused
        Use the fused kernels where they apply. False asks for the general path, with GEMMs.
    self_check
        Check a new CUDA plan against `numpy` on one small block.
    tile_bytes
        A bound on the work buffers. The default is 16 MiB on the CPU, and on a GPU a sixth of its
        memory, up to 1.25 GiB.
    """

    def __init__(
        self,
        array: AntennaArray | ArrayLike,
        frequencies: ArrayLike,
        *,
        directions: ArrayLike | None = None,
        window: Window = None,
        taps: int | None = None,
        taper: Window = None,
        baseline_weights: ArrayLike | None = None,
        gains: ArrayLike | None = None,
        n_pol: int = 1,
        polarization: str = "mean",
        feeds: str = "linear",
        time_average: int = 1,
        channel_average: int = 1,
        average_first: bool = False,
        upchannelize: int = 1,
        pfb_taps: int = 1,
        channel_width: float | None = None,
        fft_shape: int | Sequence[int] | None = None,
        sample_format: str = "complex",
        axes: Sequence[str] = AXES,
        conjugate: bool = False,
        backend: str = "auto",
        threads: int | None = None,
        device: int | None = None,
        fused: bool = True,
        self_check: bool = True,
        tile_bytes: int | None = None,
        sample_time: float | None = None,
        precision: str = "single",
        phase_centre: ArrayLike | None = None,
    ) -> None:
        if isinstance(array, AntennaArray):
            grid, kind = BeamGrid(array, fft_shape), Plan
        else:
            refuse_lattice_options(
                window=window, taps=taps, baseline_weights=baseline_weights, fft_shape=fft_shape
            )
            grid, kind = single_cell(len(as_positions(array))), PairPlan
        coarse, n_antennas = as_frequencies(frequencies), grid.array.n_antennas
        layout = make_layout(sample_format, axes, len(coarse), n_pol, n_antennas, conjugate)
        products, self._products = _choose_products(polarization, feeds, layout.n_pol)
        n_fine = as_count("upchannelize", upchannelize, limit=MAX_UPCHANNELIZE)
        width = signed_width(coarse, channel_width) if n_fine > 1 else 0.0
        plan = self._plan = kind(
            layout,
            grid,
            products,
            as_count("time_average", time_average),
            as_count("channel_average", channel_average),
            as_flag("average_first", average_first),
            n_fine,
            as_count("pfb_taps", pfb_taps, limit=MAX_PFB_TAPS),
            descending=width < 0,
            allows_half=as_choice("precision", precision, PRECISIONS) == "half",
        )
        _check_channels(plan)
        resources = make_resources(threads, device, fused, self_check, tile_bytes)

        sampled = sampled_width(width, sample_time)
        fine = fine_frequencies(coarse, n_fine, sampled)
        warn_of_gaps(fine, plan.channel_average, sampled / n_fine if n_fine > 1 else None)
        self._channel_groups = fine.reshape(-1, plan.channel_average)
        regridded = self.output_frequencies if plan.average_first else fine
        self._pointer: LatticePointer | PositionPointer
        if isinstance(array, AntennaArray):
            self._pointer = LatticePointer(plan, Aperture(array, window, taper), regridded, taps)
        else:
            self._pointer = PositionPointer(plan, as_positions(array), regridded, taper)
        self._antenna_weights = self._pointer.taper
        self._n_fine = n_fine
        if baseline_weights is not None and (directions is not None or taps is not None):
            raise ValueError(
                f"{option('baseline_weights')} take the place of {option('directions')} and "
                f"{option('taps')}; give one"
            )

        self._delay_check = DelayCheck(
            as_positions(array),
            coarse,
            sample_time=sample_time,
            channel_width=width or channel_width,
            n_fine=n_fine,
            pfb_taps=plan.pfb_taps,
        )
        centre = as_phase_centre(phase_centre)

        # A lattice's route depends on the back end, and off a lattice the back end on the route.
        if isinstance(self._pointer, PositionPointer):
            self._pointing = self._point(directions, centre, has_nufft=False)
        self._start(layout, resources, gains, backend)
        if isinstance(self._pointer, LatticePointer) and baseline_weights is not None:
            shaping = self._pointer.shaper.for_baselines(baseline_weights)
            self._pointing = _Aim(None, shaping, phase_centre=centre)
        elif isinstance(self._pointer, LatticePointer):
            self._pointing = self._point(directions, centre, self._backend.has_nufft)
            if directions is not None or centre is None:
                self._pointer.warn_of_position_loss(fine.max(), self._pointing.offsets)
        self._warn_of_delays()

    def _open_backend(self) -> Backend:
        name, plan, resources = self._requested_backend, self._plan, self._resources
        if isinstance(self._pointer, LatticePointer):
            return open_backend(name, plan, resources, self._pointer.shaper)
        assert isinstance(plan, PairPlan)
        return open_pairs(name, plan, resources, self._pointing.shaping)

    def _weights(self) -> Shaping:
        return self._pointing.shaping

    def set_directions(
        self, directions: ArrayLike | None, *, phase_centre: ArrayLike | None = None
    ) -> None:
        """Points every average that later blocks complete. Safe from any thread.

        Without `phase_centre`, the present one stays. On the "direct" route an open average keeps
        what it has summed toward the old directions. If their number changes, it loses those
        samples, as `counts` shows.
        """
        centre = as_phase_centre(phase_centre)
        take_up = self._prepare_directions(directions, centre)
        take_up()
        self._warn_of_delays()

    def _prepare_directions(
        self, directions: ArrayLike | None, phase_centre: FloatArray | None
    ) -> Callable[[], None]:
        """Makes the weights on any thread, and gives a function that puts them to use.

        A GPU keeps only the latest set ready for upload, so prepare one set at a time.
        """
        centre = self._pointing.phase_centre if phase_centre is None else phase_centre
        pointing = self._point(directions, centre, self._backend.has_nufft)
        self._backend.stage_weights(pointing.shaping)

        def take_up() -> None:
            self._pointing = pointing

        return take_up

    def _point(
        self, directions: ArrayLike | None, centre: FloatArray | None, has_nufft: bool
    ) -> _Aim:
        vectors = None if directions is None else as_directions(directions)
        offsets = less_phase_centre(vectors, centre)
        shaping = self._pointer.point(offsets, has_nufft)
        if offsets is None or self._plan.late_average == self._plan.channel_average:
            return _Aim(vectors, shaping, phase_centre=centre)
        loss = self._pointer.smearing_loss(self._channel_groups, offsets)
        if loss > MAX_SILENT_SMEARING:
            warnings.warn(
                f"averaging {self._plan.channel_average} channels before regridding loses up to "
                f"{loss:.1%} of a source's power; lower {option('channel_average')} or drop "
                f"{option('average_first')}",
                RuntimeWarning,
                stacklevel=3,
            )
        return _Aim(vectors, shaping, loss, centre)

    @property
    def path(self) -> str:
        """The path in use: "fused" or "general"."""
        return self._backend.path

    @property
    def regridding(self) -> str:
        """The route to the present beams: from FFT beams "none", "gemm", "nufft" or "taps", and
        off a lattice "direct" or "correlate"."""
        return self._pointing.shaping.route

    @property
    def fft_shape(self) -> Shape:
        """The FFT's lengths, of which there are none off a lattice."""
        return () if isinstance(self._plan, PairPlan) else self._plan.grid.fft_shape

    @property
    def output_frequencies(self) -> FloatArray:
        """The centre of each output channel, in Hz."""
        return np.asarray(self._channel_groups.mean(axis=1))

    @property
    def directions(self) -> FloatArray | None:
        """(n_beams, 3) unit vectors, or None."""
        directions = self._pointing.directions
        return None if directions is None else directions.copy()

    @property
    def products(self) -> tuple[str, ...]:
        """The names along the product axis, which is absent if there is only one."""
        return self._products

    @property
    def smearing_loss(self) -> float:
        """The worst share of a source's power that `average_first` loses."""
        return self._pointing.smearing_loss

    @property
    def delay_loss(self) -> float:
        """The worst share of a source's power that is lost to the delay across the array.

        It needs the channels' width: `sample_time`, `channel_width`, or a spacing of up to 2 MHz.
        For FFT beams it needs one of the first two, and is for a source 37° from the zenith.
        """
        pointing = self._pointing
        if pointing.directions is None and pointing.phase_centre is not None:
            return 0.0
        return self._delay_check.loss(pointing.offsets)

    def _warn_of_delays(self) -> None:
        cure = f"use a larger {option('upchannelize')}, and {option('channel_average')} after it"
        self._delay_check.warn(self.delay_loss, cure)

    @cached_property
    def regridding_error(self) -> float:
        """The worst error that `taps` leaves in a beam's response, as a share of its peak."""
        return (
            self._pointer.shaper.worst_error() if isinstance(self._pointer, LatticePointer) else 0.0
        )

    def _memory(self) -> dict[str, int]:
        """Bytes that grow with the number of channels, at most."""
        plan = self._plan
        plan = plan_for(plan, self._weights()) if isinstance(plan, PairPlan) else plan
        n_channels = plan.layout.n_channels
        n_inputs = plan.layout.n_pol * plan.layout.n_antennas
        n_sums = n_channels * plan.sums_per_channel * plan.n_products * (plan.time_average > 1)
        # A GPU has as much room again, where it completes the spectra that they begin.
        n_held = 2 * (plan.spectrum_length - 1) * n_channels * n_inputs
        open_bytes = 8 * n_sums * plan.width
        if isinstance(plan, PairPlan) and suits_integers(plan):
            n_matrices, side = matrices_of(plan)
            open_bytes += 8 * n_channels * n_matrices * side**2  # two int32 for each pair
        return {
            "weights": self._pointing.shaping.weight_bytes,
            "gains": 8 * n_channels * self._gains[0].size,
            "open averages": open_bytes,
            "held samples": n_held * plan.layout.item_dtype.itemsize,
        }

    def _restore_stream(self, saved: Carry) -> None:
        super()._restore_stream(saved)
        if self.regridding == "nufft" and not self._backend.has_nufft:
            shaping = self._pointer.point(self._pointing.offsets, has_nufft=False)
            self._pointing = self._pointing._replace(shaping=shaping)


def _choose_products(polarization: str, feeds: str, n_pol: int) -> tuple[int, tuple[str, ...]]:
    linear = as_choice("feeds", feeds, FEEDS) == "linear"
    if as_choice("polarization", polarization, POLARIZATIONS) == "mean":
        return MEAN, ("I",)
    if n_pol != 2:
        raise ValueError(
            f"{option('polarization', polarization)} needs {option('n_pol', 2)}, got {n_pol}"
        )
    if polarization == "separate":
        return SEPARATE, ("XX", "YY") if linear else ("RR", "LL")
    return STOKES_LINEAR if linear else STOKES_CIRCULAR, ("I", "Q", "U", "V")


def _check_channels(plan: Plan) -> None:
    n_channels = plan.layout.n_channels * plan.n_fine
    check_limit("the number of fine channels", n_channels, MAX_CHANNELS)
    if n_channels % plan.channel_average:
        raise ValueError(
            f"{option('channel_average')} must divide the {n_channels} channels, "
            f"got {plan.channel_average}"
        )
    if plan.pfb_taps > 1 and plan.n_fine == 1:
        raise ValueError(
            f"{option('pfb_taps', plan.pfb_taps)} needs {option('upchannelize')} of 2 or more"
        )
    n_bytes = 4 * n_channels // plan.fine_average * plan.n_products * plan.grid.size
    way_out = "share the channels among several engines"
    check_limit("one time step of FFT beams, in bytes,", n_bytes, MAX_TABLE_BYTES, way_out)
