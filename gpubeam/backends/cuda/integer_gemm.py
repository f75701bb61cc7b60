"""cuBLAS's GEMM of int8 matrices into int32, which CuPy's `matmul` does not reach."""

from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from gpubeam.backends.cuda.samples import Addresses

# The tensor cores need sizes, strides and addresses in multiples of this, and some GPUs refuse a
# GEMM that cannot use them.
TENSOR_MULTIPLE = 4
_CUDA_R_8I = 3
_CUDA_R_32I = 10  # CuPy has no name for it.
# cuBLAS reads its two factors from the host's memory.
_ZERO = np.zeros(1, np.int32)
_ONE = np.ones(1, np.int32)


@dataclass(frozen=True, eq=False)
class IntegerGemm:
    """out[batch, i, j] = Σ_k left[batch, i, k] right[batch, j, k], as a step.

    The arrays may be views, but their last axes are contiguous.
    """

    left: Any
    right: Any
    out: Any
    adds: bool  # to what `out` holds, rather than overwriting it

    def __call__(self, block: Addresses) -> None:
        cublas = cupy.cuda.cublas
        left, right, out = self.left, self.right, self.out
        # To cuBLAS, whose columns are contiguous, each array is its transpose. So it is asked for
        # outᵀ = right leftᵀ, as (rightᵀ)ᵀ leftᵀ. CuPy queues that on the current stream.
        cublas.gemmStridedBatchedEx(
            handle=cupy.cuda.get_cublas_handle(),
            transa=cublas.CUBLAS_OP_T,
            transb=cublas.CUBLAS_OP_N,
            m=right.shape[1],
            n=left.shape[1],
            k=left.shape[2],
            alpha=_ONE.ctypes.data,
            A=right.data.ptr,
            Atype=_CUDA_R_8I,
            lda=right.strides[1],
            strideA=right.strides[0],
            B=left.data.ptr,
            Btype=_CUDA_R_8I,
            ldb=left.strides[1],
            strideB=left.strides[0],
            beta=(_ONE if self.adds else _ZERO).ctypes.data,
            C=out.data.ptr,
            Ctype=_CUDA_R_32I,
            ldc=out.strides[1] // out.dtype.itemsize,
            strideC=out.strides[0] // out.dtype.itemsize,
            batchCount=len(out),
            computeType=cublas.CUBLAS_COMPUTE_32I,
            algo=cublas.CUBLAS_GEMM_DEFAULT,
        )
