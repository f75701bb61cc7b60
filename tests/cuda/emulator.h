// Runs unmodified .cu files on the host. Each thread of a block is a fiber, and __syncthreads()
// switches to the next. Shared memory is filled with NaNs before each block.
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
#define __syncthreads() emulator::barrier(__LINE__)

inline float __uint_as_float(unsigned bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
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
    int line;  // of the barrier that it waits at; 0 when the kernel has returned
};

unsigned indices[3];
Fiber fibers[1024], scheduler;
void (*body)(void**);
void** arguments;
// TSan sees the threads as synchronized only here: all release `arrivals` and acquire `departures`.
char arrivals, departures;
WITH_ASAN(const void* scheduler_stack; size_t scheduler_size;)

UNCHECKED Dim index(int which) { return {indices[which]}; }

UNCHECKED void barrier(int line) {
    Fiber& self = fibers[indices[0]];
    self.line = line;
    WITH_TSAN(__tsan_release(&arrivals); __tsan_switch_to_fiber(scheduler.tsan, 1);)
    WITH_ASAN(void* fake; __sanitizer_start_switch_fiber(&fake, scheduler_stack, scheduler_size);)
    swapcontext(&self.context, &scheduler.context);
    WITH_ASAN(__sanitizer_finish_switch_fiber(fake, &scheduler_stack, &scheduler_size);)
    WITH_TSAN(__tsan_acquire(&departures);)
}

UNCHECKED void run_fiber() {
    WITH_ASAN(__sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_size);)
    WITH_TSAN(__tsan_acquire(&departures);)
    for (;;) {
        body(arguments);
        barrier(0);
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

// Returns false if the threads of a block did not all reach the same barrier.
UNCHECKED bool run_grid(void (*kernel)(void**), void** values, unsigned blocks, unsigned threads) {
    body = kernel, arguments = values, indices[2] = threads;
    bool needs_fibers = +__start_cuda_shared != +__stop_cuda_shared;
    WITH_TSAN(needs_fibers = true;)
    for (indices[1] = 0; indices[1] < blocks; ++indices[1]) {
        if (!needs_fibers) {
            for (indices[0] = 0; indices[0] < threads; ++indices[0]) kernel(values);
            continue;
        }
        poison_shared_memory();
        do {
            WITH_TSAN(__tsan_release(&departures);)
            for (unsigned thread = 0; thread < threads; ++thread) resume(thread);
            WITH_TSAN(__tsan_acquire(&arrivals);)
            for (unsigned thread = 1; thread < threads; ++thread)
                if (fibers[thread].line != fibers[0].line) return false;
        } while (fibers[0].line);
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

#define EXPORT_KERNEL(name)                                                                  \
    extern "C" bool launch_##name(void** values, unsigned blocks, unsigned threads) {        \
        return emulator::run_grid([](void** v) { emulator::call(name, v); }, values, blocks, \
                                  threads);                                                  \
    }                                                                                        \
    extern "C" int describe_##name(int* sizes, char* kinds) {                                \
        return emulator::describe(name, sizes, kinds);                                       \
    }
