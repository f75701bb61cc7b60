// The FFT along one axis, of LANES snapshots at once. Bins come out in digit-reversed order,
// either as voltages or, if the output is Floats, added as powers to what is there.

GB_INLINE void put(Voltage& out, Voltage x) { out = x; }
GB_INLINE void put(Floats& out, Voltage x) { out = add_power(out, x); }

// Hides a value from the optimizer, which would otherwise keep its every multiple on the stack.
GB_INLINE ptrdiff_t opaque(ptrdiff_t value) {
    asm volatile("" : "+r"(value));
    return value;
}

// `count` butterflies. A stride lies between the points of one, and a step between two.
template <class Out>
struct Butterflies {
    const Voltage* in;
    ptrdiff_t in_stride, in_step;
    Out* out;
    ptrdiff_t out_stride, out_step;
    const float* twiddles;
    ptrdiff_t twiddle_step, count;
};

// The first pass has the even or the odd bins' twiddles built in; other passes read a table.
enum Twiddles { EVEN, ODD, TABLE };

template <int Radix, Twiddles Kind, class Out>
__attribute__((flatten)) void run_butterflies(const Butterflies<Out>& arguments,
                                              Prefetcher& prefetcher) {
    Butterflies<Out> b = arguments;
    for (; b.count > 0; --b.count) {
        prefetcher.step();
        const ptrdiff_t in_stride = opaque(b.in_stride * sizeof(Voltage));
        const ptrdiff_t out_stride =
            sizeof(Out) == sizeof(Floats) ? sizeof(Out) : opaque(b.out_stride * sizeof(Out));
        dft<Radix, Kind == ODD, Floats>(
            [&](int n) {
                const Voltage x = *(const Voltage*)((const char*)b.in + n * in_stride);
                if (Kind != TABLE || n == 0) return x;
                return x * Complex<float>{b.twiddles[2 * n], b.twiddles[2 * n + 1]};
            },
            [&](int k, Voltage x) { put(*(Out*)((char*)b.out + k * out_stride), x); });
        b.in += b.in_step;
        b.out += b.out_step;
        b.twiddles += b.twiddle_step;
    }
}

template <class Out, int... I>
GB_INLINE void dispatch(int radix_index, Twiddles kind, const Butterflies<Out>& b,
                        Prefetcher& prefetcher, Indices<I...>) {
    static constexpr void (*table[][3])(const Butterflies<Out>&, Prefetcher&) = {
        {run_butterflies<RADICES[I], EVEN, Out>, run_butterflies<RADICES[I], ODD, Out>,
         run_butterflies < RADICES[I] <= MAX_TABLE_RADIX ? RADICES[I] : 1, TABLE, Out > }...};
    table[radix_index][kind](b, prefetcher);
}

template <class Out>
GB_INLINE void run_pass(const Axis& axis, int pass, ptrdiff_t block, Prefetcher& prefetcher,
                        const Butterflies<Out>& b) {
    const Twiddles kind = pass > 0 || axis.phases > 2 ? TABLE : block ? ODD : EVEN;
    dispatch(axis.radix_index[pass], kind, b, prefetcher, Range<N_RADICES>{});
}

// Does `pass` and all later ones on one block of `size` points, depth first to stay in cache.
template <class Out>
void descend(const Axis& axis, int pass, ptrdiff_t block, ptrdiff_t size, const Voltage* in,
             ptrdiff_t stride, Voltage* work, Out* out, Prefetcher& prefetcher) {
    const int radix = RADICES[axis.radix_index[pass]];
    const ptrdiff_t rest = size / radix;
    run_pass<Voltage>(axis, pass, block, prefetcher,
                      {in, rest * stride, stride, work, rest, 1,
                       axis.twiddles[pass] + 2 * block * radix, 0, rest});
    if (pass + 2 == axis.n_passes) {
        run_pass<Out>(axis, pass + 1, block, prefetcher,
                      {work, 1, rest, out + block * size, 1, rest,
                       axis.twiddles[pass + 1] + 2 * block * size, 2 * rest, radix});
        return;
    }
    for (int r = 0; r < radix; ++r)
        descend(axis, pass + 1, block * radix + r, rest, work + r * rest, 1, work + r * rest, out,
                prefetcher);
}

// Transforms the columns of in (span, stride) into out (n_columns, length).
template <class Out>
void transform(const Axis& axis, const Voltage* in, ptrdiff_t stride, ptrdiff_t n_columns,
               Voltage* work, Out* out, Prefetcher& prefetcher) {
    if (axis.n_passes > 1) {
        for (ptrdiff_t column = 0; column < n_columns; ++column)
            for (int phase = 0; phase < axis.phases; ++phase)
                descend(axis, 0, phase, axis.span, in + column, stride, work,
                        out + column * axis.length, prefetcher);
        return;
    }
    // A strip of columns stays in L1 from one phase to the next.
    const ptrdiff_t strip = 8192 / sizeof(Voltage) / axis.span;
    for (ptrdiff_t column = 0; column < n_columns; column += strip)
        for (int phase = 0; phase < axis.phases; ++phase)
            run_pass<Out>(axis, 0, phase, prefetcher,
                          {in + column, stride, 1, out + column * axis.length + phase * axis.span,
                           1, axis.length, axis.twiddles[0] + 2 * phase * axis.span, 0,
                           n_columns - column < strip ? n_columns - column : strip});
}

// One phase of the transform of one line. Its bins are left at out[phase × span] and after.
void transform_phase(const Axis& axis, int phase, const Voltage* in, Voltage* work, Voltage* out,
                     Prefetcher& prefetcher) {
    if (axis.n_passes > 1) return descend(axis, 0, phase, axis.span, in, 1, work, out, prefetcher);
    run_pass<Voltage>(axis, 0, phase, prefetcher,
                      {in, 1, 1, out + phase * axis.span, 1, 0, axis.twiddles[0], 0, 1});
}
