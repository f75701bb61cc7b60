"""The GPU's steps for antennas off a lattice, and for visibilities: batched GEMMs."""

from typing import Any

import numpy as np

from gpubeam.backends.cuda.backend import CudaBackend
from gpubeam.backends.cuda.launch import Gemm, Steps, StepsTo, kernel
from gpubeam.backends.cuda.memory import Buffer, constant
from gpubeam.backends.cuda.regridding import Regridder
from gpubeam.backends.cuda.samples import Rows, Samples
from gpubeam.backends.cuda.summations import gain_stride
from gpubeam.backends.pairs import product_terms
from gpubeam.backends.plan import PairPlan, Resources
from gpubeam.backends.schedule import Channels
from gpubeam.dtypes import AnyArray, ComplexArray
from gpubeam.weights.shaping import Shaping
from gpubeam.weights.steering import Steering


class PairRegridder(Regridder):
    """Holds the steering weights, and turns summed pairs into beams or into visibilities."""

    def __init__(self, plan: PairPlan) -> None:
        super().__init__((1,), has_nufft=False)
        self._n_antennas, self._correlates = plan.layout.n_antennas, plan.n_direct_beams is None

    @property
    def has_steps(self) -> bool:
        return self._correlates

    @property
    def steering(self) -> Any:
        return self._tables["steering"]

    def _arrange(self, shaping: Shaping) -> dict[str, AnyArray]:
        steering = shaping.regridding
        return {"steering": steering.table} if isinstance(steering, Steering) else {}

    def _count_bytes(self, shaping: Shaping) -> int:
        return 4 * self.n_beams * (1 + 2 * self._n_antennas * ("steering" in self._tables))

    def __call__(self, sums: Any, channels: slice) -> StepsTo[Any]:
        (n_channels, n_sums, _), n = sums.shape, self._n_antennas
        out = self._second.take((n_channels, n_sums, self.n_beams), np.float32)
        if "steering" not in self._tables:
            # A back end goes on to divide by n, as it does for a beam.
            yield kernel("unpack_pairs")(
                total=sums.size, packed=sums, n_antennas=n, scale=n, out=out.view(np.complex64)
            )
            return out
        steering = self.steering[channels]
        applied = self._first.take((n_channels, n_sums * n, 2 * self.n_beams), np.float32)
        yield Gemm(sums.reshape(n_channels, -1, n), steering.view(np.float32), applied)
        yield kernel("close_beams")(
            total=out.size,
            applied=applied.view(np.complex64),
            steering=steering,
            n_sums=n_sums,
            n_antennas=n,
            n_beams=self.n_beams,
            beams=out,
        )
        return out


class PairSummation:
    """From samples to the same pieces as the summations of an FFT write."""

    path, min_snapshots, enough_sums = "general", 4, 1

    def __init__(self, plan: PairPlan, regridder: PairRegridder) -> None:
        self._plan, self._regridder, layout = plan, regridder, plan.layout
        self._decoded = Buffer("decoded samples")  # complex64 (sum, time × fine × pol, antenna)
        self._first, self._second = Buffer("GEMM operands"), Buffer("GEMM operands")
        if plan.n_direct_beams is None:
            terms = np.array(product_terms(plan.products, layout.n_pol))
            self._pols = constant(terms[..., :2].real.astype(np.int32), "tables")
            self._factors = constant(((1 - 1j) * terms[..., 2]).astype(np.complex64), "tables")
            # Two operands for each term, which padding to whole rows can double.
            self.snapshot_bytes = (
                8 * layout.n_antennas * (1 + 4 * self._factors.size // layout.n_pol)
            )
        else:
            self._slots = constant(np.arange(plan.width, dtype=np.int32), "tables")
            self.snapshot_bytes = 8 * (layout.n_antennas + plan.width)

    def arrange_gains(self, gains: ComplexArray) -> ComplexArray:
        return gains

    def __call__(
        self, samples: Samples, rows: Rows, gains: Any, pieces: Any, channels: Channels
    ) -> Steps:
        plan = self._plan
        n_snapshots = samples.n_times * plan.fine_average * samples.n_pol
        decoded = self._decoded.take((len(pieces), n_snapshots, samples.n_antennas), np.complex64)
        yield kernel("decode_groups")(
            total=decoded.size,
            samples=samples,
            gains=gains,
            gain_stride=gain_stride(gains),
            fine_average=plan.fine_average,
            out=decoded,
        )
        if plan.n_direct_beams is None:
            yield from self._correlate(decoded, rows, pieces)
        else:
            yield from self._steer(
                decoded, self._regridder.steering[channels.regridded], rows, pieces
            )

    def _steer(self, decoded: Any, steering: Any, rows: Rows, pieces: Any) -> Steps:
        plan, decoded = self._plan, decoded.reshape(len(steering), -1, decoded.shape[2])
        beams = self._first.take((*decoded.shape[:2], plan.width), np.complex64)
        yield Gemm(decoded, steering, beams)
        yield kernel("square")(
            total=pieces.size // plan.n_products,
            beams=beams,
            beam_of_slot=self._slots,
            n_beams=plan.width,
            rows=rows,
            n_fine=plan.fine_average,
            n_pol=plan.layout.n_pol,
            fine_average=plan.fine_average,
            products=plan.products,
            pieces=pieces,
        )

    def _correlate(self, decoded: Any, rows: Rows, pieces: Any) -> Steps:
        plan, n = self._plan, decoded.shape[2]
        longest, n_terms = -(-rows.length // rows.n_pieces), self._factors.shape[1]
        n_batches, depth = pieces.size // n**2, 2 * longest * plan.fine_average * n_terms
        left = self._first.take((n_batches, n, depth), np.float32)
        right = self._second.take((n_batches, depth, n), np.float32)
        yield kernel("pair_operands")(
            total=left.size // 2,
            decoded=decoded,
            rows=rows,
            longest=longest,
            fine_average=plan.fine_average,
            n_pol=plan.layout.n_pol,
            n_antennas=n,
            n_products=plan.n_products,
            n_terms=n_terms,
            pols=self._pols,
            factors=self._factors,
            left=left,
            right=right,
        )
        yield Gemm(left, right, pieces.reshape(n_batches, n, n))


class CudaPairs(CudaBackend):
    def _make_summation_and_regridder(
        self, resources: Resources
    ) -> tuple[PairSummation, PairRegridder]:
        assert isinstance(self.plan, PairPlan)
        regridder = PairRegridder(self.plan)
        return PairSummation(self.plan, regridder), regridder
