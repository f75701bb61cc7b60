// Turns a stretch of packed samples, with any strides, into the operands of pairs.h.

// A panel is some neighbouring inputs, whose operands lie together in the cache.
constexpr int PANEL_VECTORS = 2;
constexpr int PANEL = PANEL_VECTORS * LANES;
constexpr int N_FACTORS = 3;

// For samples x = r + i m, the left factors are r, m and r + m, and the right ones r, m and r - m.
struct Panel {
    Words left[N_FACTORS][STEPS][PANEL_VECTORS];
    Words right[N_FACTORS][STEPS][PANEL_VECTORS];
    Ints excess[N_FACTORS][PANEL_VECTORS];  // Σ OFFSET × right: what the offset adds to a sum
};

constexpr ptrdiff_t count_panels(ptrdiff_t n_inputs) { return (n_inputs + PANEL - 1) / PANEL; }

// Antennas that lie apart are copied so many at a time: each has a cache line that must last.
constexpr int GATHERED_ANTENNAS = 8;

// Some times of the inputs of one matrix.
struct Stretch {
    ptrdiff_t channel, matrix, first_time, n_times;
};

// Copies a stretch as (time, input), in rows of whole panels. A sample that is masked, or that only
// fills up a panel or a lane, becomes the code for zero.
template <class Code>
void gather(const PairTask& task, const Stretch& stretch, ptrdiff_t n_filled_times, Code* codes) {
    const Samples& samples = task.samples;
    const ptrdiff_t width = count_panels(task.n_inputs) * PANEL;
    const ptrdiff_t n_antennas = samples.shape[4];
    const ptrdiff_t n_pol = task.n_inputs / n_antennas;
    const ptrdiff_t n_times = stretch.n_times;
    const ptrdiff_t time_stride = samples.strides[0];
    const ptrdiff_t antenna_stride = samples.strides[4];
    for (ptrdiff_t pol = 0; pol < n_pol; ++pol) {
        const char* from = samples.data + stretch.first_time * time_stride +
                           stretch.channel * samples.strides[1] +
                           (stretch.matrix + pol) * samples.strides[3];
        Code* to = codes + pol * n_antennas;
        if (antenna_stride == sizeof(Code)) {
            for (ptrdiff_t time = 0; time < n_times; ++time)
                memcpy(to + time * width, from + time * time_stride, n_antennas * sizeof(Code));
            continue;
        }
        for (ptrdiff_t first = 0; first < n_antennas; first += GATHERED_ANTENNAS) {
            const ptrdiff_t end = smaller(first + GATHERED_ANTENNAS, n_antennas);
            for (ptrdiff_t time = 0; time < n_times; ++time) {
                const char* snapshot = from + time * time_stride;
                for (ptrdiff_t antenna = first; antenna < end; ++antenna)
                    to[time * width + antenna] = read<Code>(snapshot + antenna * antenna_stride);
            }
        }
    }
    const int zero_byte = sign_flips(samples.encoding) & 0xff;
    for (ptrdiff_t time = 0; time < n_filled_times; ++time) {
        bool is_kept = time < n_times;
        if (is_kept && task.keep)
            is_kept = task.keep[(stretch.first_time + time) * task.keep_strides[0] +
                                stretch.channel * task.keep_strides[1]];
        const ptrdiff_t n_real = is_kept ? task.n_inputs : 0;
        if (n_real < width)
            memset(codes + time * width + n_real, zero_byte, (width - n_real) * sizeof(Code));
    }
}

// One code in each lane. GCC would widen them one by one.
template <class Code>
GB_INLINE Words widen(const Code* codes) {
#if GB_LANES == 16 && defined(__AVX512F__)
    // With a full mask, since the plain form draws a false warning from GCC 12.
    if constexpr (sizeof(Code) == 1)
        return (Words)_mm512_maskz_cvtepu8_epi32(0xffff, read<__m128i>(codes));
    else
        return (Words)_mm512_maskz_cvtepu16_epi32(0xffff, read<__m256i>(codes));
#elif GB_LANES == 8 && defined(__AVX2__)
    if constexpr (sizeof(Code) == 1)
        return (Words)_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(read<int64_t>(codes)));
    else
        return (Words)_mm256_cvtepu16_epi32(read<__m128i>(codes));
#else
    return __builtin_convertvector(read<typename Lanes<Code>::type>(codes), Words);
#endif
}

// Decodes what `gather` left, for the inputs of one panel. A row of `codes` is `width` long.
template <class M, class Code>
void fill_panel(const Code* codes, ptrdiff_t width, int n_steps, int encoding, Panel& panel) {
    typedef typename M::Item Items __attribute__((vector_size(sizeof(Words))));
    constexpr int BITS = 4 * sizeof(Code);  // of a real or an imaginary part
    constexpr int ITEM_BITS = 32 / M::TIMES;
    constexpr int MIDDLE = 1 << (BITS - 1);
    const auto in_every_item = [](int value) { return (Words)(Items{} + typename M::Item(value)); };
    const auto as_operand = [](Items values) {
        if constexpr (M::IN_FLOATS)
            return (Words)__builtin_convertvector(values, Floats);
        else
            return (Words)values;
    };
    const Words field = in_every_item(2 * MIDDLE - 1);
    const Words to_offset_binary = in_every_item(sign_flips(encoding) ? 0 : MIDDLE);
    const int real_shift = real_is_high(encoding) ? BITS : 0;

    for (int vector = 0; vector < PANEL_VECTORS; ++vector) {
        typename M::Partial excess[N_FACTORS] = {};
        for (int step = 0; step < n_steps; ++step) {
            Words packed = {};
            unroll<M::TIMES>([&](auto time) {
                const Code* row = codes + (step * M::TIMES + time.value) * width;
                packed |= widen(row + vector * LANES) << time.value * ITEM_BITS;
            });
            const auto part = [&](int shift) {
                const Words in_offset_binary = (packed >> shift & field) ^ to_offset_binary;
                return (Items)in_offset_binary - (Items)in_every_item(MIDDLE);
            };
            const Items real = part(real_shift);
            const Items imaginary = part(BITS - real_shift);
            const Items left[] = {real, imaginary, real + imaginary};
            const Items right[] = {real, imaginary, real - imaginary};
            unroll<N_FACTORS>([&](auto factor) {
                constexpr int F = decltype(factor)::value;
                const Words offset = in_every_item(M::OFFSET);
                panel.left[F][step][vector] = as_operand(left[F] + (Items)offset);
                panel.right[F][step][vector] = as_operand(right[F]);
                if (M::OFFSET) excess[F] = M::add(excess[F], &offset, as_operand(right[F]));
            });
        }
        for (int factor = 0; factor < N_FACTORS; ++factor)
            panel.excess[factor][vector] = M::finish(excess[factor]);
    }
}
