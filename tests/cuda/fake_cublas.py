"""Adds cuBLAS's int8 GEMM to the CuPy double. Importing this module is enough.

It holds a caller to all that the tensor cores need, since some GPUs refuse any other int8 GEMM.
Sums wrap around in 32 bits, as they do on a GPU.
"""

import ctypes
import threading
import types

import fake_cupy
import numpy as np

CUBLAS_OP_N, CUBLAS_OP_T = 0, 1
CUBLAS_COMPUTE_32I = 72
CUBLAS_GEMM_DEFAULT = -1
CUDA_R_8I, CUDA_R_32I = 3, 10


class CUBLASError(RuntimeError):
    pass


def get_cublas_handle():
    """Like CuPy's, it serves one thread on one device."""
    return hash((threading.get_ident(), fake_cupy.getDevice()))


def _matrices(address, dtype, n_batches, n_columns, n_rows, stride, leading):
    """Matrices with contiguous columns at an address, as (batch, column, row)."""
    assert leading >= n_rows, "a leading dimension is shorter than a column"
    item = np.dtype(dtype).itemsize
    n_bytes = item * ((n_batches - 1) * stride + (n_columns - 1) * leading + n_rows)
    memory = (ctypes.c_char * n_bytes).from_address(address)
    strides = item * stride, item * leading, item
    return np.ndarray((n_batches, n_columns, n_rows), dtype, memory, strides=strides)


def gemmStridedBatchedEx(
    handle, transa, transb, m, n, k, alpha, A, Atype, lda, strideA, B, Btype, ldb, strideB,
    beta, C, Ctype, ldc, strideC, batchCount, computeType, algo,
):  # fmt: skip
    """C = alpha Aᵀ B + beta C, queued on the current stream."""
    if "int8 gemm" in fake_cupy.faults:
        raise fake_cupy.faults["int8 gemm"]
    assert handle == get_cublas_handle(), "the handle of another thread or device"
    assert (Atype, Btype, Ctype) == (CUDA_R_8I, CUDA_R_8I, CUDA_R_32I)
    assert (computeType, algo) == (CUBLAS_COMPUTE_32I, CUBLAS_GEMM_DEFAULT)
    assert (transa, transb) == (CUBLAS_OP_T, CUBLAS_OP_N), "only A may be transposed, and it must"
    assert all(0 < count < 2**31 for count in (m, n, k, lda, ldb, ldc, batchCount))
    assert not any(value % 4 for value in (m, k, lda, ldb, ldc, strideA, strideB, strideC, A, B, C))
    assert batchCount == 1 or strideC >= (n - 1) * ldc + m, "the results overlap"
    # The factors are in the host's memory, and are read before the call returns.
    alpha, beta = (ctypes.c_int32.from_address(address).value for address in (alpha, beta))
    assert alpha == 1 and beta in (0, 1), "the tensor cores take no other integer factors"
    fake_cupy.events.update(["int8 gemm", "launches"])
    if fake_cupy.faults.get("dry"):
        return

    def multiply():
        a = _matrices(A, np.int8, batchCount, m, k, strideA, lda).astype(float)
        b = _matrices(B, np.int8, batchCount, n, k, strideB, ldb).astype(float)
        c = _matrices(C, np.int32, batchCount, n, m, strideC, ldc)
        product = (b @ a.swapaxes(1, 2)).astype(np.int64)
        c[...] = product + c if beta else product

    fake_cupy.get_current_stream().queue.work.append(multiply)


cublas = types.SimpleNamespace(
    CUBLAS_OP_N=CUBLAS_OP_N,
    CUBLAS_OP_T=CUBLAS_OP_T,
    CUBLAS_COMPUTE_32I=CUBLAS_COMPUTE_32I,
    CUBLAS_GEMM_DEFAULT=CUBLAS_GEMM_DEFAULT,
    CUBLASError=CUBLASError,
    gemmStridedBatchedEx=gemmStridedBatchedEx,
)
fake_cupy.MODULES["cupy.cuda"].cublas = cublas
fake_cupy.MODULES["cupy.cuda"].get_cublas_handle = get_cublas_handle
