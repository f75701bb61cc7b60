// Shares jobs among threads, each with a workspace of its own. Threads last for one call, so
// that an engine survives a fork and an idle one costs nothing.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <system_error>
#include <thread>
#include <vector>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

// While one lives, this thread treats denormals, which can be 100 times slower, as zero.
class FlushDenormals {
#if defined(__x86_64__)
    const unsigned saved = _mm_getcsr();

public:
    FlushDenormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

class Workers {
public:
    explicit Workers(size_t workspace_bytes) : n_lines((workspace_bytes + 63) / 64) {}

    // Calls work(workspace, first, end) on ranges that together cover the jobs.
    template <class Work>
    void run(ptrdiff_t n_jobs, ptrdiff_t n_threads, Work work) {
        n_threads = std::max<ptrdiff_t>(1, std::min(n_threads, n_jobs));
        while (ptrdiff_t(workspaces.size()) < n_threads) workspaces.emplace_back(n_lines);
        const ptrdiff_t share = n_threads == 1 ? n_jobs : 1 + n_jobs / (32 * n_threads);
        std::atomic<ptrdiff_t> next{0};
        const auto take_jobs = [&](ptrdiff_t thread) {
            [[maybe_unused]] FlushDenormals flushing;
            for (ptrdiff_t first; (first = next.fetch_add(share)) < n_jobs;)
                work(workspaces[thread].data(), first, std::min(first + share, n_jobs));
        };
        std::vector<std::thread> threads;
        threads.reserve(n_threads - 1);
        try {
            for (ptrdiff_t thread = 1; thread < n_threads; ++thread)
                threads.emplace_back(take_jobs, thread);
        } catch (const std::system_error&) {
            // The system has no more threads to give; those that did start take all the jobs.
        }
        take_jobs(0);
        for (std::thread& thread : threads) thread.join();
    }

private:
    struct alignas(64) CacheLine {
        char bytes[64];
    };
    size_t n_lines;
    std::vector<std::vector<CacheLine>> workspaces;
};
