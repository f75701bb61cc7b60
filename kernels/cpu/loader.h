// From packed samples in any layout to weighted voltages, one snapshot in each lane.
//
// Staging transposes the snapshots while they are still packed: lane l of words[w] holds bytes
// 4w to 4w + 3 of snapshot l. Decoding then picks each antenna's bits out of those words.

// Where one antenna's sample lies in the staged words, and its gain.
struct Source {
    int re, im;  // floats: the two words. Integers: the two shifts within `word`.
    int word;
    float gain_re, gain_im;
};

class Loader {
public:
    // Words that staging can need, whatever the layout. The first is always zero.
    static size_t max_words(size_t n_antennas) { return 1 + 8 * n_antennas + LANES; }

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
        const int word = 1 + byte / 4, bit = byte % 4 * 8;
        Source s = {word, word + 1, word, re, im};
        if (bits < 32) {
            s.re = field_shift(bit + (real_is_high(encoding) ? bits : 0), bits);
            s.im = field_shift(bit + (real_is_high(encoding) ? 0 : bits), bits);
        }
        // Swapping the parts gives i conj(x), and the gain takes the factor i back.
        return conjugate ? Source{s.im, s.re, word, im, -re} : s;
    }

    // Stages one polarization; call it for each in order. Null snapshots become zeros, and at
    // least one must not be null. The next snapshots are likely to lie `ahead` bytes on.
    void stage(const char* const (&snapshots)[LANES], int pol, ptrdiff_t ahead) {
        if (paired && pol == 1) return;
        const char *lanes[LANES], *any = nullptr;
        Words live;
        for (const char* snapshot : snapshots) any = snapshot ? snapshot : any;
        for (int l = 0; l < LANES; ++l) {
            lanes[l] = (snapshots[l] ? snapshots[l] : any) + pol * pol_stride;
            live[l] = snapshots[l] ? ~0u : 0u;
        }
        if (dense) return stage_dense(lanes, live, ahead);
        if (encoding == COMPLEX128) return stage_doubles(lanes, live);
        if (unit == 1) return stage_scattered<uint8_t>(lanes, live);
        if (unit == 2) return stage_scattered<uint16_t>(lanes, live);
        stage_scattered<uint32_t>(lanes, live);
    }

    void decode(const Source* sources, int count, Voltage* out) const {
        const Words* staged = words;
        if (bits >= 32) {
            for (int i = 0; i < count; ++i) {
                const Source& s = sources[i];
                out[i] = Voltage{(Floats)staged[s.re], (Floats)staged[s.im]} *
                         Complex<float>{s.gain_re, s.gain_im};
            }
            return;
        }
        const unsigned mask = field_mask(bits);
        for (int i = 0; i < count; ++i) {
            const Source& s = sources[i];
            const Words word = staged[s.word];
            out[i] = Voltage{__builtin_convertvector((Ints)top_field(word, s.re, mask), Floats),
                             __builtin_convertvector((Ints)top_field(word, s.im, mask), Floats)} *
                     Complex<float>{s.gain_re, s.gain_im};
        }
    }

private:
    // Each snapshot is one short run of memory: transpose it as it is.
    __attribute__((flatten)) void stage_dense(const char* const (&lanes)[LANES], Words live,
                                              ptrdiff_t ahead) {
        const ptrdiff_t n_bytes = (n_antennas - 1) * antenna_stride + unit;
        const unsigned flips = sign_flips(encoding);
        Words* out = words + 1;
        const auto put_block = [&](auto&& load) {
            Words rows[LANES];
            unroll<LANES>([&](auto l) { rows[l.value] = load(lanes[l.value]); });
            transpose(rows);
            unroll<LANES>([&](auto w) { *out++ = (rows[w.value] ^ flips) & live; });
        };
        ptrdiff_t at = 0;
        for (; at + ptrdiff_t(sizeof(Words)) <= n_bytes; at += sizeof(Words))
            put_block([&](const char* lane) {
                __builtin_prefetch((const void*)(uintptr_t(lane) + at + ahead), 0, 2);
                return read<Words>(lane + at);
            });
        if (at < n_bytes)
            put_block([&](const char* lane) {
                Words rest = {};
                memcpy(&rest, lane + at, n_bytes - at);
                return rest;
            });
    }

    // Antennas lie far apart: fetch each one's sample for every lane.
    template <class Part>
    __attribute__((flatten)) void stage_scattered(const char* const (&lanes)[LANES], Words live) {
        const unsigned flips = sign_flips(encoding);
        bool adjacent = unit == sizeof(Part);
        for (int l = 1; l < LANES; ++l) adjacent = adjacent && lanes[l] - lanes[0] == l * unit;
        Words* out = words + 1;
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
                *out++ = (word ^ flips) & live;
            }
        }
    }

    void stage_doubles(const char* const (&lanes)[LANES], Words live) {
        for (ptrdiff_t i = 0; i < 2 * n_antennas; ++i) {
            Floats part;
            for (int l = 0; l < LANES; ++l)
                part[l] = float(read<double>(lanes[l] + i / 2 * antenna_stride + i % 2 * 8));
            words[1 + i] = (Words)part & live;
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
