// Step 3 of nufft.cu: each beam as a weighted sum of points of the fine grid.
//
// Beams lie anywhere, so their points would meet in the banks of shared memory. The grid is
// therefore laid out in tiles of 32 points, which lie on the 32 banks: 4 along the TILED_AXIS by 8
// along the last. A beam's points cover every bank, and each thread of a warp starts on another
// one and goes round. The host stores the weights in that order.
//
// A long axis has twice as many points as FFT beams. A short one keeps its beams as they are.

constexpr int WIDTH_OF[3] = {WIDTHS}, N_ABSENT = 3 - N_AXES;
constexpr int N_WEIGHTS = WIDTH_OF[0] + WIDTH_OF[1] + WIDTH_OF[2] - N_ABSENT;
constexpr int POINTS_OF[3] = {POINTS};
constexpr int TILES_ALONG = (POINTS_OF[2] + 7) / 8;
constexpr int TILES_ACROSS = (POINTS_OF[TILED_AXIS == 0 ? 0 : 1] + 3) / 4;

// In floats, where the transform leaves a point. On the last axis the odd points are the
// imaginary parts, and on another long axis they are in a later plane.
template <int Axis>
GB_INLINE unsigned transformed_offset(unsigned point) {
    constexpr int LINE = 2 * LENGTH_OF[2] / RUN * PITCH;
    constexpr int STRIDE = Axis == 0 ? LENGTH_OF[1] * LINE : LINE;
    constexpr int TO_ODD = 2 * PLANE * (Axis == 0 ? POINTS_OF[1] / LENGTH_OF[1] : 1);
    constexpr bool IS_LONG = POINTS_OF[Axis] > LENGTH_OF[Axis];
    if (Axis == 2) return point + point / (2 * RUN) * 2 * (PITCH - RUN);
    return IS_LONG ? point / 2 * STRIDE + point % 2 * TO_ODD : point * STRIDE;
}

template <int Axis>
GB_INLINE unsigned tiled_offset(unsigned point) {
    if (Axis == 2) return point / 8 * 32 + point % 8;
    if (Axis == TILED_AXIS) return point / 4 * 32 * TILES_ALONG + point % 4 * 8;
    return point * 32 * TILES_ALONG * TILES_ACROSS;
}

// Moves two points at a time, through the registers.
GB_INLINE void lay_out_in_tiles(Voltage* values) {
    constexpr int ACROSS = TILED_AXIS == 0 ? 0 : 1, OTHER = 1 - ACROSS;
    constexpr int N_ALONG = POINTS_OF[2], N_ACROSS = POINTS_OF[ACROSS];
    constexpr int N_PAIRS = 16 * TILES_ALONG * TILES_ACROSS * POINTS_OF[OTHER];
    Voltage pairs[(N_PAIRS + THREADS - 1) / THREADS] = {};
    share<N_PAIRS, THREADS>([&](int own, unsigned pair) {
        const unsigned tile = pair / 16, along = tile % TILES_ALONG * 8 + pair % 4 * 2;
        const unsigned across = tile / TILES_ALONG % TILES_ACROSS * 4 + pair / 4 % 4;
        const unsigned offset = transformed_offset<2>(along) + transformed_offset<ACROSS>(across) +
                                transformed_offset<OTHER>(tile / TILES_ALONG / TILES_ACROSS);
        if (along < N_ALONG && across < N_ACROSS) pairs[own] = values[offset / 2];
    });
    __syncthreads();
    share<N_PAIRS, THREADS>([&](int own, unsigned pair) { values[pair] = pairs[own]; });
    __syncthreads();
}

// The points that one beam uses along an axis, in the order in which this thread visits them.
template <int Axis>
struct Visits {
    static constexpr int WIDTH = WIDTH_OF[Axis], N_POINTS = POINTS_OF[Axis];
    static constexpr int FIRST_WEIGHT =
        (Axis > 0) * WIDTH_OF[0] + (Axis > 1) * WIDTH_OF[1] - N_ABSENT;
    unsigned offsets[WIDTH] = {};
    float weights[WIDTH] = {1};

    // This beam's entries in the two tables are `n_beams` apart.
    GB_INLINE Visits(const int* starts, const float* table, unsigned n_beams) {
        if constexpr (Axis >= N_ABSENT) {
            const unsigned start = N_POINTS > WIDTH ? starts[(Axis - N_ABSENT) * n_beams] : 0;
            unroll<WIDTH>([&](auto i) {
                unsigned point = start + (i.value + first_visit(start)) % WIDTH;
                point -= point < N_POINTS ? 0 : N_POINTS;
                offsets[i.value] =
                    TILED_AXIS >= 0 ? tiled_offset<Axis>(point) : transformed_offset<Axis>(point);
                weights[i.value] = table[(unsigned long long)(FIRST_WEIGHT + i.value) * n_beams];
            });
        }
    }

    // The same as _first_visits in gpubeam/backends/cuda/nufft.py.
    static GB_INLINE unsigned first_visit(unsigned start) {
        if (TILED_AXIS >= 0 && Axis == 2) return (threadIdx.x - start) % 8;
        return Axis == TILED_AXIS ? (threadIdx.x / 8 - start) % 4 : 0;
    }
};

GB_INLINE float interpolate(const float* fine, const int* starts, const float* weights,
                            unsigned n_beams) {
    const Visits<0> first(starts, weights, n_beams);
    const Visits<1> middle(starts, weights, n_beams);
    const Visits<2> last(starts, weights, n_beams);
    float sum = 0;
    unroll<Visits<0>::WIDTH>([&](auto i) {
        float in_plane = 0;
        unroll<Visits<1>::WIDTH>([&](auto j) {
            const float* line = fine + first.offsets[i.value] + middle.offsets[j.value];
            float along = 0;
            unroll<NUFFT_WIDTH>(
                [&](auto k) { along += last.weights[k.value] * line[last.offsets[k.value]]; });
            in_plane += middle.weights[j.value] * along;
        });
        sum += first.weights[i.value] * in_plane;
    });
    return sum;
}
