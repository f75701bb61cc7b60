// Runs unmodified .cu files on the host. Each thread of a block is a fiber, and waiting at a
// barrier switches to the next. Shared memory is filled with NaNs before each block.
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define WITH_TSAN(...) __VA_ARGS__
#else
#define WITH_TSAN(...)
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#define WITH_ASAN(...) __VA_ARGS__
#else
#define WITH_ASAN(...)
#endif
#define UNCHECKED __attribute__((no_sanitize("address", "thread"), noinline))

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __shared__ static __attribute__((section("cuda_shared")))
#define threadIdx (emulator::index(0))
#define blockIdx (emulator::index(1))
#define blockDim (emulator::index(2))
#define __syncthreads() emulator::wait_for_all(__LINE__)
#define LARGE_SHARED(Type, name, count) \
    __shared__ Type name[count];        \
    emulator::claim_shared(sizeof name)

inline float __uint_as_float(unsigned bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

inline unsigned __float_as_uint(float value) {
    unsigned bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

inline void sincospif(float half_turns, float* sine, float* cosine) {
    *sine = sin(M_PI * half_turns);
    *cosine = cos(M_PI * half_turns);
}

inline float multiply_add_subnormal(float a, float b, float c) { return double(a) * b + c; }

inline unsigned short to_float16(float value) {
    const float size = fabsf(value);
    const int exponent = size < 0x1p-14f ? -14 : ilogbf(size);
    const int bits =
        size < 65520 ? (exponent + 14) * 1024 + lrintf(ldexpf(size, 10 - exponent)) : 0x7c00;
    return bits | (value < 0 ? 0x8000 : 0);
}

inline float from_float16(unsigned short bits) {
    const int field = bits >> 10 & 31, fraction = bits & 1023;
    const float size = field == 31 ? INFINITY
                       : field     ? ldexpf(1024 + fraction, field - 25)
                                   : ldexpf(fraction, -24);
    return bits & 0x8000 ? -size : size;
}

extern char __start_cuda_shared[] __attribute__((weak, visibility("hidden")));
extern char __stop_cuda_shared[] __attribute__((weak, visibility("hidden")));

namespace emulator {
namespace {

constexpr size_t STACK = 1 << 18;
struct Dim {
    unsigned x;
};
struct Fiber {
    ucontext_t context;
    char* stack;
    void* tsan;
    bool has_returned;
    int barrier;         // that it waits at, or -1
    unsigned long turn;  // of that barrier
};

// Number 0 is __syncthreads(). TSan sees threads as synchronized only through `meetings`: all who
// arrive release one, and those who wait acquire it. Turns that follow each other use different
// ones.
struct Barrier {
    unsigned long turn;  // how often it has opened
    unsigned n_arrived;
    long key;  // the line of __syncthreads(), or the count of a named barrier; all must agree
    char meetings[2];
};

unsigned indices[3];
Fiber fibers[1024], scheduler;
Barrier barriers[16];
bool has_failed;
size_t shared_claimed;
void (*body)(void**);
void** arguments;
char starts, ends;  // TSan's meetings of the threads with the scheduler
WITH_ASAN(const void* scheduler_stack; size_t scheduler_size;)

UNCHECKED Dim index(int which) { return {indices[which]}; }

UNCHECKED void claim_shared(size_t n_bytes) { shared_claimed = n_bytes; }

UNCHECKED void yield() {
    Fiber& self = fibers[indices[0]];
    WITH_TSAN(__tsan_switch_to_fiber(scheduler.tsan, 1);)
    WITH_ASAN(void* fake; __sanitizer_start_switch_fiber(&fake, scheduler_stack, scheduler_size);)
    swapcontext(&self.context, &scheduler.context);
    WITH_ASAN(__sanitizer_finish_switch_fiber(fake, &scheduler_stack, &scheduler_size);)
}

UNCHECKED void arrive(int name, unsigned count, long key, bool waits) {
    Barrier& barrier = barriers[name];
    Fiber& self = fibers[indices[0]];
    has_failed |= barrier.n_arrived > 0 && barrier.key != key;
    barrier.key = key;
    const unsigned long turn = barrier.turn;
    WITH_TSAN(__tsan_release(barrier.meetings + turn % 2);)
    if (++barrier.n_arrived == count) {
        barrier.n_arrived = 0;
        ++barrier.turn;
    }
    // Even a thread that only signals gives way, so that it cannot run a whole turn ahead.
    self.barrier = waits ? name : -1;
    self.turn = turn;
    yield();
    WITH_TSAN(if (waits) __tsan_acquire(barrier.meetings + turn % 2);)
}

UNCHECKED void wait_for_all(int line) { arrive(0, indices[2], line, true); }

UNCHECKED void run_fiber() {
    WITH_ASAN(__sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_size);)
    for (;;) {
        WITH_TSAN(__tsan_acquire(&starts);)
        body(arguments);
        WITH_TSAN(__tsan_release(&ends);)
        fibers[indices[0]].has_returned = true;
        yield();
    }
}

UNCHECKED void resume(unsigned thread) {
    Fiber& fiber = fibers[indices[0] = thread];
    if (!fiber.stack) {
        getcontext(&fiber.context);
        fiber.context.uc_stack.ss_sp = fiber.stack = (char*)malloc(STACK);
        fiber.context.uc_stack.ss_size = STACK;
        makecontext(&fiber.context, run_fiber, 0);
        // Or ASan would clear the shadow of the whole stack at every switch.
        fiber.context.uc_stack = {};
        WITH_TSAN(fiber.tsan = __tsan_create_fiber(0);)
    }
    WITH_TSAN(scheduler.tsan = __tsan_get_current_fiber(); __tsan_switch_to_fiber(fiber.tsan, 1);)
    WITH_ASAN(void* fake; __sanitizer_start_switch_fiber(&fake, fiber.stack, STACK);)
    swapcontext(&scheduler.context, &fiber.context);
    WITH_ASAN(__sanitizer_finish_switch_fiber(fake, nullptr, nullptr);)
}

UNCHECKED void poison_shared_memory() {
    for (volatile char* byte = __start_cuda_shared; byte < __stop_cuda_shared; ++byte) *byte = -1;
}

// Returns false if some threads wait for ever, or meet at different barriers of the same number.
UNCHECKED bool run_block(unsigned threads) {
    poison_shared_memory();
    for (Barrier& barrier : barriers) barrier.n_arrived = 0;
    for (unsigned thread = 0; thread < threads; ++thread) {
        fibers[thread].has_returned = false;
        fibers[thread].barrier = -1;
    }
    WITH_TSAN(__tsan_release(&starts);)
    for (bool has_moved = true; has_moved && !has_failed;) {
        has_moved = false;
        for (unsigned thread = 0; thread < threads; ++thread) {
            const Fiber& fiber = fibers[thread];
            const bool waits = fiber.barrier >= 0 && barriers[fiber.barrier].turn == fiber.turn;
            if (fiber.has_returned || waits) continue;
            resume(thread);
            has_moved = true;
        }
    }
    WITH_TSAN(__tsan_acquire(&ends);)
    for (unsigned thread = 0; thread < threads; ++thread)
        has_failed |= !fibers[thread].has_returned;
    for (const Barrier& barrier : barriers) has_failed |= barrier.n_arrived > 0;
    return !has_failed;
}

UNCHECKED bool run_grid(void (*kernel)(void**), void** values, unsigned blocks, unsigned threads) {
    body = kernel, arguments = values, indices[2] = threads;
    bool needs_fibers = HAS_BARRIERS;
    WITH_TSAN(needs_fibers = true;)
    for (indices[1] = 0; indices[1] < blocks; ++indices[1]) {
        if (needs_fibers && !run_block(threads)) return false;
        for (indices[0] = 0; !needs_fibers && indices[0] < threads; ++indices[0]) kernel(values);
    }
    return true;
}

template <class... Parameters, size_t... I>
void unpack(void (*kernel)(Parameters...), void** values, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(values[I])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), void** values) {
    unpack(kernel, values, std::index_sequence_for<Parameters...>{});
}

// Each parameter as its size, and 'p' for a pointer, 'f' for a float or 'o' for anything else.
template <class... Parameters>
int describe(void (*)(Parameters...), int* sizes, char* kinds) {
    ((*sizes++ = sizeof(Parameters)), ...);
    ((*kinds++ = std::is_pointer_v<Parameters>          ? 'p'
                 : std::is_floating_point_v<Parameters> ? 'f'
                                                        : 'o'),
     ...);
    return sizeof...(Parameters);
}

}  // namespace
}  // namespace emulator

template <int Name, int Count>
void wait_at() {
    static_assert(Name > 0 && Name < 16 && Count % 32 == 0);
    emulator::arrive(Name, Count, Count, true);
}

template <int Name, int Count>
void signal_at() {
    static_assert(Name > 0 && Name < 16 && Count % 32 == 0);
    emulator::arrive(Name, Count, Count, false);
}

extern "C" size_t large_shared_bytes() { return emulator::shared_claimed; }

#define EXPORT_KERNEL(name)                                                                  \
    extern "C" bool launch_##name(void** values, unsigned blocks, unsigned threads) {        \
        return emulator::run_grid([](void** v) { emulator::call(name, v); }, values, blocks, \
                                  threads);                                                  \
    }                                                                                        \
    extern "C" int describe_##name(int* sizes, char* kinds) {                                \
        return emulator::describe(name, sizes, kinds);                                       \
    }
