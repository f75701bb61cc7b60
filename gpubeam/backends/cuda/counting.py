"""How many spectra a mask keeps in each average."""

from typing import Any

import numpy as np

from gpubeam.backends.cuda.launch import Step, Steps, kernel
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Buffer, allocate
from gpubeam.backends.cuda.samples import Offset, Rows, Samples
from gpubeam.backends.plan import Plan
from gpubeam.backends.schedule import Channels, size

MOST_THREADS = 256  # the same as in kernels/cuda/counting.cu
TERMS_PER_LANE = 8


def in_teams(name: str, total: int, n_terms: int, **arguments: Any) -> Step:
    """A kernel of counting.cu, for `total` results that each add up so many terms."""
    n_lanes = min(MOST_THREADS, 2 ** max(0, (n_terms // TERMS_PER_LANE).bit_length() - 1))
    n_teams = min(total, MOST_THREADS // n_lanes)
    return kernel(name, "counting").on_grid(
        -(-total // n_teams), n_teams * n_lanes, total=total, n_lanes=n_lanes, **arguments
    )


class CudaCounter:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # A kernel reads them only after one has written them, so they need no clearing.
        shape = (plan.layout.n_channels,)
        self.open_counts = allocate(shape, np.int64, "open sums", FEWER_CHANNELS)
        self._coarse = Buffer("counts")  # int64 (row, coarse channel)

    def __call__(
        self, samples: Samples, rows: Rows, channels: Channels, counts: Offset | None
    ) -> Steps:
        """`counts` is the batch's place in the block's int64 (row, output channel)."""
        plan, shape = self._plan, (max(1, rows.n_complete), samples.n_channels)
        is_output = plan.n_fine == plan.channel_average == 1
        coarse = None if is_output else self._coarse.take(shape, np.int64)
        yield in_teams(
            "count_kept",
            total=shape[0] * shape[1],
            n_terms=rows.length,
            samples=samples,
            rows=rows,
            carry=self.open_counts[channels.coarse],
            row_stride=plan.n_outputs if is_output else samples.n_channels,
            counts=counts if is_output else coarse,
        )
        if rows.n_complete and not is_output:
            yield in_teams(
                "count_outputs",
                total=rows.n_complete * size(channels.output),
                n_terms=plan.channel_average,
                coarse=coarse,
                n_channels=samples.n_channels,
                n_fine=plan.n_fine,
                channel_average=plan.channel_average,
                row_stride=plan.n_outputs,
                counts=counts,
            )
