// Fetches the next snapshots into the cache while the present ones are transformed. It is stepped
// once for each butterfly: asked for all at once, the lines would fill the core's queue and stall.

class Prefetcher {
public:
    // Guesses that the lanes are evenly spaced, and will move on as far as they last did.
    void follow(int pol, const char* const (&lanes)[LANES], ptrdiff_t n_bytes) {
        const uintptr_t now = uintptr_t(lanes[0]), first = now + (now - last[pol]);
        next = first / LINE * LINE;
        end = last[pol] ? first + n_bytes : 0;
        lane_stride = uintptr_t(lanes[1]) - now;
        last[pol] = now;
    }

    GB_INLINE void step() {
        if (next >= end) return;
        uintptr_t line = next;
        unroll<LANES>([&](auto) {
            __builtin_prefetch((const void*)line, 0, 2);
            line += lane_stride;
        });
        next += LINE;
    }

    static constexpr int LINE = 64;

private:
    uintptr_t next = 0, end = 0, lane_stride = 0, last[2] = {};
};
