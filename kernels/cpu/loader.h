// From packed samples in any layout to weighted voltages, one snapshot in each lane.
//
// Staging transposes the snapshots while they are still packed: lane l of words[w] holds bytes
// 4w to 4w + 3 of snapshot l. Decoding wants an integer sample at the top of each lane. Shifts are
// slow, so it reads the word from a few bytes too early, and masks off what comes with the sample.
static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);

// Where to read one antenna's sample, in bytes from the first staged word, and its gain.
struct Source {
    size_t offset;
    float gain_re, gain_im;
};

class Loader {
public:
    Prefetcher prefetcher;

    // Words that staging can need, whatever the layout. The first two are always zero.
    static size_t max_words(size_t n_antennas) { return 2 + 8 * n_antennas + 4; }

    Loader(const Samples& samples, ptrdiff_t n_antennas, ptrdiff_t antenna_stride, int n_pol,
           ptrdiff_t pol_stride, Words* words)
        : encoding(samples.encoding), bits(part_bits(encoding)), conjugate(samples.conjugate),
          n_antennas(n_antennas), antenna_stride(antenna_stride), pol_stride(pol_stride),
          words(words) {
        const int size = bits / 4;
        const bool side_by_side = n_pol == 2 && pol_stride == size;
        dense = encoding != COMPLEX128 && antenna_stride > 0 && antenna_stride <= 4 * size &&
                antenna_stride % size == 0;
        paired = side_by_side && (dense ? antenna_stride > size : encoding != COMPLEX128);
        unit = encoding == COMPLEX128 ? 8 : paired ? 2 * size : size;
        spacing = dense ? antenna_stride : unit < 4 ? 4 : unit;
    }

    // A zero gain, like an empty cell (antenna -1), reads the zero word: a NaN leaves no trace.
    Source source(int pol, int antenna, const float* gains) const {
        if (antenna < 0) return {};
        const float re = gains[2 * antenna] * field_scale(bits);
        const float im = gains[2 * antenna + 1] * field_scale(bits);
        if (re == 0 && im == 0) return {};
        const ptrdiff_t byte = antenna * spacing + (paired ? pol * pol_stride : 0);
        const int early = bits < 32 ? 4 - bits / 4 - byte % 4 : 0;
        const size_t offset = (2 + byte / 4) * sizeof(Words) - early;
        // Swapping the parts gives i conj(x), and the gain takes the factor i back.
        return conjugate ? Source{offset, im, -re} : Source{offset, re, im};
    }

    // Stages one polarization; call it for each in order. Null snapshots become zeros, and at
    // least one must not be null.
    void stage(const char* const (&snapshots)[LANES], int pol) {
        if (paired && pol == 1) return;
        const char *lanes[LANES], *any = nullptr;
        Words live;
        for (const char* snapshot : snapshots) any = snapshot ? snapshot : any;
        for (int l = 0; l < LANES; ++l) {
            lanes[l] = (snapshots[l] ? snapshots[l] : any) + pol * pol_stride;
            live[l] = snapshots[l] ? ~0u : 0u;
        }
        if (antenna_stride <= Prefetcher::LINE)
            prefetcher.follow(pol, lanes, n_antennas * antenna_stride);
        const Writer out = {words + 2, live, sign_flips(encoding)};
        if (dense) return stage_dense(lanes, out);
        if (encoding == COMPLEX128) return stage_doubles(lanes, out);
        if (unit == 1) return stage_scattered<uint8_t>(lanes, out);
        if (unit == 2) return stage_scattered<uint16_t>(lanes, out);
        stage_scattered<uint32_t>(lanes, out);
    }

    // Reads words that were staged elsewhere, with two words of zeros first.
    void use(Words* staged) { words = staged; }

    void decode(const Source* sources, int count, Voltage* out) const {
        decode_each(sources, count, [out](int i, Voltage x) { out[i] = x; });
    }

    // Calls store(i, the weighted voltage of sources[i]).
    template <class Store>
    void decode_each(const Source* sources, int count, Store store) const {
        if (real_is_high(encoding) != conjugate) return decode_parts<true>(sources, count, store);
        decode_parts<false>(sources, count, store);
    }

private:
    template <bool Swapped, class Store>
    void decode_parts(const Source* sources, int count, Store store) const {
        const char* staged = (const char*)words;
        const auto weigh = [&](int i, Floats low, Floats high) {
            store(i, (Swapped ? Voltage{high, low} : Voltage{low, high}) *
                         Complex<float>{sources[i].gain_re, sources[i].gain_im});
        };
        if (bits >= 32) {
            for (int i = 0; i < count; ++i) {
                const Floats* parts = (const Floats*)(staged + sources[i].offset);
                weigh(i, parts[0], parts[1]);
            }
            return;
        }
        const int shift = bits;
        const unsigned mask = field_mask(bits);
        for (int i = 0; i < count; ++i) {
            const Words word = read<Words>(staged + sources[i].offset);
            weigh(i, __builtin_convertvector((Ints)top_field(word, shift, mask), Floats),
                  __builtin_convertvector((Ints)top_field(word, 0, mask), Floats));
        }
    }

    // Appends words to the staged ones, in two's complement and with idle lanes cleared.
    struct Writer {
        Words* next;
        Words live;
        unsigned flips;

        GB_INLINE void put(Words word) { *next++ = (word ^ flips) & live; }
    };

    // Each snapshot is one short run of memory: transpose it as it is, 16 bytes at a time.
    __attribute__((flatten)) void stage_dense(const char* const (&lanes)[LANES], Writer out) {
        const ptrdiff_t n_bytes = (n_antennas - 1) * antenna_stride + unit;
        const auto put_block = [&](auto&& address) {
            Words rows[4];
            unroll<4>([&](auto row) {
                rows[row.value] = read_quads([&](int q) { return address(4 * q + row.value); });
            });
            transpose_quads(rows);
            unroll<4>([&](auto row) { out.put(rows[row.value]); });
        };
        ptrdiff_t at = 0;
        for (; at + 16 <= n_bytes; at += 16) put_block([&](int l) { return lanes[l] + at; });
        if (at == n_bytes) return;
        char rest[LANES][16] = {};
        for (int l = 0; l < LANES; ++l) memcpy(rest[l], lanes[l] + at, n_bytes - at);
        put_block([&](int l) { return rest[l]; });
    }

    // Antennas lie far apart: fetch each one's sample for every lane.
    template <class Part>
    __attribute__((flatten)) void stage_scattered(const char* const (&lanes)[LANES], Writer out) {
        bool adjacent = unit == sizeof(Part);
        for (int l = 1; l < LANES; ++l) adjacent = adjacent && lanes[l] - lanes[0] == l * unit;
        for (ptrdiff_t antenna = 0; antenna < n_antennas; ++antenna) {
            const ptrdiff_t at = antenna * antenna_stride;
            if (antenna + 8 < n_antennas) __builtin_prefetch(lanes[0] + at + 8 * antenna_stride);
            for (int part = 0; part < unit; part += 4) {
                Words word;
                if (adjacent)
                    word = __builtin_convertvector(read<typename Lanes<Part>::type>(lanes[0] + at),
                                                   Words);
                else
                    unroll<LANES>(
                        [&](auto l) { word[l.value] = read<Part>(lanes[l.value] + at + part); });
                out.put(word);
            }
        }
    }

    void stage_doubles(const char* const (&lanes)[LANES], Writer out) {
        for (ptrdiff_t i = 0; i < 2 * n_antennas; ++i) {
            Floats part;
            for (int l = 0; l < LANES; ++l)
                part[l] = float(read<double>(lanes[l] + i / 2 * antenna_stride + i % 2 * 8));
            out.put((Words)part);
        }
    }

    int encoding, bits;
    bool conjugate;
    ptrdiff_t n_antennas, antenna_stride, pol_stride;
    Words* words;
    bool dense;         // the antennas of a snapshot are close together
    bool paired;        // both polarizations are staged at once
    int unit;           // bytes staged for each antenna
    ptrdiff_t spacing;  // bytes from one staged antenna to the next
};
