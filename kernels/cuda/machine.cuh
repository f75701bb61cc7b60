// What plain C++ cannot say. tests/cuda/emulator.h has a twin of each for the host.
#ifndef GB_MACHINE_CUH
#define GB_MACHINE_CUH
#ifdef __CUDACC__

// An array in shared memory that may be larger than 48 KB. The launch must give its size.
#define LARGE_SHARED(Type, name, count) extern __shared__ Type name[]

// Barrier `Name`, from 1 to 15, opens when `Count` threads have reached it. A thread that only
// signals goes on at once, and what it wrote before is seen by those that wait.
template <int Name, int Count>
__device__ __forceinline__ void wait_at() {
    asm volatile("bar.sync %0, %1;" ::"n"(Name), "n"(Count) : "memory");
}

template <int Name, int Count>
__device__ __forceinline__ void signal_at() {
    asm volatile("bar.arrive %0, %1;" ::"n"(Name), "n"(Count) : "memory");
}

// a b + c, where `a` may be subnormal. CuPy compiles all other arithmetic to flush those to zero.
__device__ __forceinline__ float multiply_add_subnormal(float a, float b, float c) {
    float result;
    asm("fma.rn.f32 %0, %1, %2, %3;" : "=f"(result) : "f"(a), "f"(b), "f"(c));
    return result;
}

__device__ __forceinline__ unsigned short to_float16(float value) {
    unsigned short bits;
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
    return bits;
}

__device__ __forceinline__ float from_float16(unsigned short bits) {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
    return value;
}

#endif
#endif
