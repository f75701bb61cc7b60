// The FFT over all axes of a lattice, and the memory that a thread needs for it.

// Hands out parts of a thread's block of memory. With no block it only counts the bytes.
struct Arena {
    void* memory;
    size_t n_bytes = 0;

    template <class T>
    T* take(size_t count) {
        const uintptr_t address = uintptr_t(memory) + n_bytes;
        n_bytes += (count * sizeof(T) + 63) / 64 * 64;
        return (T*)address;
    }
};

struct GridTransform {
    const Lattice& lattice;
    Voltage* inputs[3];  // for each axis, (span, pitch); rows past the extent stay zero
    ptrdiff_t width[3], pitch[3];
    Voltage* work;

    GridTransform(const Lattice& lattice, Arena& arena) : lattice(lattice) {
        int longest = 1;
        for (ptrdiff_t k = lattice.n_axes - 1, columns = 1; k >= 0; --k) {
            width[k] = columns;
            pitch[k] = columns | 1;  // odd, to spread a column over the cache's sets
            inputs[k] = arena.take<Voltage>(lattice.axes[k].span * pitch[k]);
            columns *= lattice.axes[k].length;
            longest = larger(longest, lattice.axes[k].span);
        }
        work = arena.take<Voltage>(longest);
    }

    // Fills inputs[k] with the later axes transformed. load_row(count, row) gives the next cells.
    template <class LoadRow>
    void fill(int k, LoadRow&& load_row, Prefetcher& prefetcher) {
        if (k == lattice.n_axes - 1) return load_row(lattice.axes[k].extent, inputs[k]);
        for (int i = 0; i < lattice.axes[k].extent; ++i) {
            fill(k + 1, load_row, prefetcher);
            finish(k + 1, inputs[k] + i * pitch[k], prefetcher);
        }
    }

    // Transforms inputs[k] along axis k.
    template <class Out>
    void finish(int k, Out* out, Prefetcher& prefetcher) {
        transform(lattice.axes[k], inputs[k], pitch[k], width[k], work, out, prefetcher);
    }
};
