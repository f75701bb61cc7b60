// Tied-array voltage beams, with one time sample in each lane: decode and multiply in one pass.
//
// A complex product takes three multiplications: with k1 = (a + b) c, k2 = a (d - c) and
// k3 = b (c + d), (a + ib)(c + id) = (k1 - k3) + i (k1 + k2). Each is summed over antennas alone.

// Antennas that are decoded together, and beams whose sums fill the registers.
constexpr int TIED_STRIP = 64, TIED_BEAMS = 5;

class TiedWorkspace {
public:
    Words* words[TIED_VECTORS];

    TiedWorkspace(ptrdiff_t n_antennas, ptrdiff_t n_beams, Arena& arena)
        : n_antennas(n_antennas), n_beams(n_beams), sources(arena.take<Source>(2 * n_antennas)),
          weights(arena.take<float>(3 * n_antennas * n_beams)),
          factors(arena.take<Floats>(3 * TIED_STRIP * TIED_VECTORS)),
          sums(arena.take<Floats>(3 * n_beams * TIED_VECTORS)) {
        for (Words*& staged : words) staged = arena.take<Words>(Loader::max_words(n_antennas));
    }

    void set_channel(const Loader& loader, int n_pol, const float* gains, const float* steering) {
        for (ptrdiff_t i = 0; i < n_pol * n_antennas; ++i)
            sources[i] = loader.source(i / n_antennas, i % n_antennas,
                                       gains + i / n_antennas * 2 * n_antennas);
        float* next = weights;
        for_each_tile([&](ptrdiff_t first, int count, ptrdiff_t first_beam, int width) {
            for (int a = 0; a < count; ++a)
                for (int b = 0; b < width; ++b) {
                    const float* weight = steering + 2 * ((first + a) * n_beams + first_beam + b);
                    next[a * width + b] = weight[0];
                    next[(count + a) * width + b] = weight[1] - weight[0];
                    next[(2 * count + a) * width + b] = weight[0] + weight[1];
                }
            next += 3 * count * width;
        });
    }

    // Forms the beams of one pol that the loaders have staged.
    void form_beams(Loader (&loaders)[TIED_VECTORS], int pol) {
        memset(sums, 0, 3 * n_beams * TIED_VECTORS * sizeof(Floats));
        const float* next = weights;
        for_each_tile([&](ptrdiff_t first, int count, ptrdiff_t first_beam, int width) {
            if (first_beam == 0) decode(loaders, sources + pol * n_antennas + first, count);
            for (int k = 0; k < 3; ++k, next += count * width)
                unroll<TIED_BEAMS>([&](auto less) {
                    if (width == less.value + 1)
                        multiply<less.value + 1>(factors + k * TIED_STRIP * TIED_VECTORS, next,
                                                 count,
                                                 sums + (k * n_beams + first_beam) * TIED_VECTORS);
                });
        });
    }

    // Writes out (time, stride) with (beam, 2) in each row.
    void write(int n_times, float* out, ptrdiff_t stride) const {
        const float* k1 = (const float*)sums;
        const ptrdiff_t apart = n_beams * TIED_VECTORS * LANES;
        for (ptrdiff_t beam = 0; beam < n_beams; ++beam, k1 += TIED_VECTORS * LANES)
            for (int time = 0; time < n_times; ++time) {
                out[time * stride + 2 * beam] = k1[time] - k1[2 * apart + time];
                out[time * stride + 2 * beam + 1] = k1[time] + k1[apart + time];
            }
    }

private:
    // Calls body(first antenna, count, first beam, width) in the order of the weights.
    template <class Body>
    GB_INLINE void for_each_tile(Body&& body) const {
        const ptrdiff_t n_groups = (n_beams + TIED_BEAMS - 1) / TIED_BEAMS;
        const ptrdiff_t width = (n_beams + n_groups - 1) / n_groups;
        for (ptrdiff_t first = 0; first < n_antennas; first += TIED_STRIP)
            for (ptrdiff_t beam = 0; beam < n_beams; beam += width)
                body(first, smaller(TIED_STRIP, n_antennas - first), beam,
                     smaller(width, n_beams - beam));
    }

    void decode(Loader (&loaders)[TIED_VECTORS], const Source* first, int count) {
        for (int v = 0; v < TIED_VECTORS; ++v) {
            loaders[v].prefetcher.step();
            Floats* out = factors + v;
            loaders[v].decode_each(first, count, [out](int a, Voltage x) {
                out[a * TIED_VECTORS] = x.re + x.im;
                out[(TIED_STRIP + a) * TIED_VECTORS] = x.re;
                out[(2 * TIED_STRIP + a) * TIED_VECTORS] = x.im;
            });
        }
    }

    // out (Width, vector) += Σ_a x (a, vector) × w (a, Width).
    template <int Width>
    __attribute__((flatten, noinline)) static void multiply(const Floats* x, const float* w,
                                                            int count, Floats* out) {
        Floats terms[Width * TIED_VECTORS] = {};
#pragma GCC unroll 2
        for (int a = 0; a < count; ++a, x += TIED_VECTORS, w += Width)
            unroll<Width * TIED_VECTORS>([&](auto i) {
                terms[i.value] += x[i.value % TIED_VECTORS] * w[i.value / TIED_VECTORS];
            });
        unroll<Width * TIED_VECTORS>([&](auto i) { out[i.value] += terms[i.value]; });
    }

    const ptrdiff_t n_antennas, n_beams;
    Source* sources;  // (pol, antenna)
    float* weights;   // for each tile, (k, antenna, beam)
    Floats* factors;  // (k, antenna of the strip, vector)
    Floats* sums;     // (k, beam, vector)
};

size_t tied_workspace_bytes(ptrdiff_t n_antennas, ptrdiff_t n_beams) {
    Arena arena = {nullptr};
    TiedWorkspace(n_antennas, n_beams, arena);
    return arena.n_bytes;
}

void tie(const TiedTask& task, void* memory, ptrdiff_t first, ptrdiff_t end) {
    const Samples& samples = task.samples;
    const ptrdiff_t n_times = samples.shape[0], n_pol = samples.shape[3],
                    n_antennas = samples.shape[4];
    const ptrdiff_t job_times = TIED_VECTORS * LANES,
                    jobs_per_channel = (n_times + job_times - 1) / job_times;
    const ptrdiff_t time_stride = 2 * samples.shape[1] * n_pol * task.n_beams;
    Arena arena = {memory};
    TiedWorkspace space(n_antennas, task.n_beams, arena);
    const auto make_loader = [&](int v) {
        return Loader(samples, n_antennas, samples.strides[4], n_pol, samples.strides[3],
                      space.words[v]);
    };
    Loader loaders[TIED_VECTORS] = {make_loader(0), make_loader(1)};

    for (ptrdiff_t job = first; job < end; ++job) {
        const ptrdiff_t channel = job / jobs_per_channel,
                        first_time = job % jobs_per_channel * job_times;
        if (job == first || first_time == 0)
            space.set_channel(loaders[0], n_pol, task.gains + channel * task.gain_stride,
                              task.steering + 2 * channel * n_antennas * task.n_beams);
        const int count = smaller(job_times, n_times - first_time);
        const char* snapshots[TIED_VECTORS][LANES];
        for (int i = 0; i < job_times; ++i)
            snapshots[i / LANES][i % LANES] =
                samples.data + channel * samples.strides[1] +
                (first_time + smaller(i, count - 1)) * samples.strides[0];
        float* out = task.out + first_time * time_stride + 2 * channel * n_pol * task.n_beams;
        for (int pol = 0; pol < n_pol; ++pol) {
            for (int v = 0; v < TIED_VECTORS; ++v) loaders[v].stage(snapshots[v], pol);
            space.form_beams(loaders, pol);
            space.write(count, out + 2 * pol * task.n_beams, time_stride);
        }
        for (int i = 0; task.keep && i < count; ++i)
            if (!task.keep[(first_time + i) * task.keep_strides[0] +
                           channel * task.keep_strides[1]])
                memset(out + i * time_stride, 0, 2 * n_pol * task.n_beams * sizeof(float));
    }
}
