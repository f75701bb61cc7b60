// Summed powers of fine channels, which pass from the filter bank to the spatial FFT in the cache.
//
// The filter bank has an antenna in each lane, and the spatial FFT a fine channel. So a few spectra
// of all antennas are made and transposed, straight into the form that the Loader would stage.
// The window is real, and the DFT is shifted by half a bin for an even number of fine channels.

// Antennas that are copied together: a line of the cache, for 4-bit samples.
constexpr int STRIP = 64;

// The spectra of one piece that are staged together.
struct Spectra {
    ptrdiff_t first, count;
};

class FineWorkspace {
public:
    Spatial spatial;
    Floats* sums;  // (set, product, slot), where a set is the sums that share the lanes of a vector

    FineWorkspace(const Lattice& lattice, const FilterBank& bank, int products, Arena& arena)
        : spatial(lattice, products, arena), bank(bank), n_antennas(lattice.n_antennas),
          n_groups(bank.n_fine / bank.fine_average),
          n_turns(bank.fine_average / bank.lanes_per_sum),
          n_times((bank.n_steps + bank.n_taps - 1) * bank.n_fine),
          pitch(1 + (n_antennas + STRIP - 1) / STRIP * STRIP) {
        const size_t n_sets = count_sets(bank.pieces_per_job);
        const size_t n_vectors = n_sets * bank.n_steps * n_turns;
        sums = arena.take<Floats>(n_sets * spatial.count_sums());
        packed = arena.take<char>(size_t(bank.pieces_per_job) * n_times * STRIP * 8);
        series = arena.take<Voltage>(n_times);
        folded = arena.take<Voltage>(bank.n_fine);
        work = arena.take<Voltage>(bank.n_fine);
        bins = arena.take<Voltage>(first_bin(bank.pieces_per_job, 0));
        bin_of_lane = arena.take<int>(n_vectors * LANES);
        staged = arena.take<Voltage>(n_vectors * bank.n_pol * pitch);
        fine_gains = arena.take<Voltage>(size_t(bank.n_pol) * (pitch - 1) / LANES * bank.n_fine);
    }

    // Lays one channel's gains (fine, pol, antenna, 2) out as `stage_strip` meets its bins.
    void set_fine_gains(const FineTask& task, ptrdiff_t channel) {
        const int per_word = antennas_per_word(task.held.encoding);
        const float* gains = task.fine_gains + channel * bank.n_fine * bank.n_pol * n_antennas * 2;
        // The Loader conjugates the bins after they are weighted.
        const float sign = task.powers.samples.conjugate ? -1 : 1;
        for (int fine = 0; fine < bank.n_fine; ++fine)
            for (int pol = 0; pol < bank.n_pol; ++pol, gains += 2 * n_antennas)
                for (int base = 0; base < n_antennas; base += LANES * per_word)
                    for (int place = 0; place < per_word; ++place) {
                        Voltage gain = {};
                        for (int lane = 0; lane < LANES; ++lane) {
                            const int antenna = base + place + lane * per_word;
                            if (antenna >= n_antennas) break;
                            gain.re[lane] = gains[2 * antenna];
                            gain.im[lane] = gains[2 * antenna + 1] * sign;
                        }
                        gains_of(pol, base, place)[bank.slot_of_fine[fine]] = gain;
                    }
    }

    int count_sets(int n_pieces) const {
        return (n_pieces * n_groups * bank.lanes_per_sum + LANES - 1) / LANES;
    }

    // Adds up to bank.n_steps spectra of each piece to the sums.
    void add(const FineTask& task, Loader& loader, ptrdiff_t channel, const Spectra* pieces,
             int n_pieces, int n_steps) {
        const int per_set = n_steps * n_turns, n_vectors = count_sets(n_pieces) * per_set;
        assign_lanes(task.powers, channel, pieces, n_pieces, n_steps);
        for (int pol = 0; pol < bank.n_pol; ++pol)
            for (int antenna = 0; antenna < n_antennas; antenna += STRIP)
                stage_strip(task, channel, pol, antenna, pieces, n_pieces, n_vectors);
        for (int vector = 0; vector < n_vectors; ++vector)
            spatial.add(
                loader, bank.n_pol, [&](int pol) { loader.use((Words*)row(vector, pol)); },
                sums + vector / per_set * spatial.count_sums());
    }

private:
    static int antennas_per_word(int encoding) { return larger(1, 16 / part_bits(encoding)); }

    // Of the antennas at `place` in the vector of words that begins with the antenna `base`.
    Voltage* gains_of(int pol, int base, int place) const {
        return fine_gains + ((pol * (pitch - 1) + base) / LANES + place) * bank.n_fine;
    }

    // Its first Voltage is the Loader's zero.
    Voltage* row(int vector, int pol) const { return staged + (vector * bank.n_pol + pol) * pitch; }

    // Bin 0 is always zero, and serves the lanes whose spectrum is masked or past a piece's end.
    int first_bin(int piece, int step) const {
        return 1 + (piece * bank.n_steps + step) * bank.n_fine;
    }

    void assign_lanes(const PowerTask& task, ptrdiff_t channel, const Spectra* pieces, int n_pieces,
                      int n_steps) {
        int* next = bin_of_lane;
        for (int set = 0; set < count_sets(n_pieces); ++set)
            for (int step = 0; step < n_steps; ++step, next += n_turns * LANES)
                for (int lane = 0; lane < LANES; ++lane) {
                    const int sum = (set * LANES + lane) / bank.lanes_per_sum,
                              piece = sum / n_groups;
                    const bool is_live =
                        piece < n_pieces && step < pieces[piece].count &&
                        (!task.keep ||
                         task.keep[(pieces[piece].first + step) * task.keep_strides[0] +
                                   channel * task.keep_strides[1]]);
                    const int* slots = bank.slot_of_fine + sum % n_groups * bank.fine_average +
                                       lane % bank.lanes_per_sum * n_turns;
                    for (int turn = 0; turn < n_turns; ++turn)
                        next[turn * LANES + lane] =
                            is_live ? first_bin(piece, step) + slots[turn] : 0;
                }
    }

    void stage_strip(const FineTask& task, ptrdiff_t channel, int pol, int first_antenna,
                     const Spectra* pieces, int n_pieces, int n_vectors) {
        const int encoding = task.held.encoding, size = part_bits(encoding) / 4;
        const int count = smaller(STRIP, n_antennas - first_antenna),
                  per_word = antennas_per_word(encoding);
        const ptrdiff_t piece_bytes = ptrdiff_t(n_times) * STRIP * size;
        for (int piece = 0; piece < n_pieces; ++piece)
            copy_strip(task, channel, pol, first_antenna, count, pieces[piece],
                       packed + piece * piece_bytes);
        // A word holds `per_word` antennas, so the lanes of a vector have every per_word-th one.
        for (int base = 0; base < count; base += LANES * per_word)
            for (int place = 0; place < per_word && base + place < count; ++place) {
                for (int piece = 0; piece < n_pieces; ++piece) {
                    decode(encoding, packed + piece * piece_bytes + base * size, place,
                           count_times(pieces[piece]));
                    for (int step = 0; step < pieces[piece].count; ++step)
                        split(series + step * bank.n_fine, bins + first_bin(piece, step));
                    if (task.fine_gains)
                        weigh(gains_of(pol, first_antenna + base, place), pieces[piece].count,
                              bins + first_bin(piece, 0));
                }
                transpose_bins(n_vectors, pol, 1 + first_antenna + base + place, per_word);
            }
    }

    ptrdiff_t count_times(Spectra spectra) const {
        return spectra.count ? (spectra.count + bank.n_taps - 1) * bank.n_fine : 0;
    }

    // Copies samples of any strides to out (time, STRIP), in the encoding of the held ones.
    void copy_strip(const FineTask& task, ptrdiff_t channel, int pol, int first_antenna, int count,
                    Spectra spectra, char* out) const {
        const ptrdiff_t n_held = task.held.shape[0], size = part_bits(task.held.encoding) / 4;
        const ptrdiff_t first = task.first_time + spectra.first * bank.n_fine;
        for (ptrdiff_t time = first, end = first + count_times(spectra); time < end;
             ++time, out += STRIP * size) {
            const Samples& from = time < n_held ? task.held : task.powers.samples;
            const ptrdiff_t stride = from.strides[4];
            const char* in = from.data + (time < n_held ? time : time - n_held) * from.strides[0] +
                             channel * from.strides[1] + pol * from.strides[3] +
                             first_antenna * stride;
            if (from.encoding == COMPLEX128) {
                for (int i = 0; i < 2 * count; ++i)
                    ((float*)out)[i] = float(read<double>(in + i / 2 * stride + i % 2 * 8));
            } else if (stride == size && count == STRIP) {
                for (ptrdiff_t at = 0; at < STRIP * size; at += 64) {
                    memcpy(out + at, in + at, 64);
                    __builtin_prefetch(in + at + STRIP * size + 63, 0, 2);
                }
            } else if (size == 1) {
                gather<uint8_t>(in, stride, count, out);
            } else if (size == 2) {
                gather<uint16_t>(in, stride, count, out);
            } else if (size == 4) {
                gather<uint32_t>(in, stride, count, out);
            } else {
                gather<uint64_t>(in, stride, count, out);
            }
        }
    }

    template <class Item>
    static void gather(const char* in, ptrdiff_t stride, int count, char* out) {
#pragma GCC unroll 8
        for (int i = 0; i < count; ++i)
            memcpy(out + i * sizeof(Item), in + i * stride, sizeof(Item));
    }

    // Decodes the sample at `place` in each word into the series, divided by its field_scale.
    void decode(int encoding, const char* in, int place, ptrdiff_t count) {
        const int bits = part_bits(encoding), stride = STRIP * bits / 4;
        Voltage* out = series;
        if (bits == 32) {
            for (ptrdiff_t time = 0; time < count; ++time, in += stride) {
                const Floats a = read<Floats>(in), b = read<Floats>(in + sizeof(Floats));
                out[time] = {shuffle<Unzip<0>>(a, b), shuffle<Unzip<1>>(a, b)};
            }
            return;
        }
        const int real_bit = real_is_high(encoding) ? bits : 0;
        const int real_shift = field_shift(2 * bits * place + real_bit, bits);
        const int imaginary_shift = field_shift(2 * bits * place + bits - real_bit, bits);
        const unsigned mask = field_mask(bits), flips = sign_flips(encoding);
        for (ptrdiff_t time = 0; time < count; ++time, in += stride) {
            const Words word = read<Words>(in) ^ flips;
            out[time] = {
                __builtin_convertvector((Ints)top_field(word, real_shift, mask), Floats),
                __builtin_convertvector((Ints)top_field(word, imaginary_shift, mask), Floats)};
        }
    }

    // One spectrum: the taps are folded, and the result transformed.
    void split(const Voltage* x, Voltage* out) {
        const int n_fine = bank.n_fine, length = n_fine * bank.n_taps;
        const float* window = bank.window;
        Voltage* sum = folded;
        int n = 0;
        // Four at a time, since each multiply-add must wait for the last one to the same sum.
        const auto fold = [&](auto count) {
            Voltage terms[count.value];
            unroll<count.value>(
                [&](auto i) { terms[i.value] = x[n + i.value] * window[n + i.value]; });
            for (int t = n + n_fine; t < length; t += n_fine)
                unroll<count.value>([&](auto i) {
                    terms[i.value] = terms[i.value] + x[t + i.value] * window[t + i.value];
                });
            unroll<count.value>([&](auto i) { sum[n + i.value] = terms[i.value]; });
        };
        for (; n + 4 <= n_fine; n += 4) fold(Index<4>{});
        for (; n < n_fine; ++n) fold(Index<1>{});
        transform_phase(bank.axis, bank.phase, folded, work, out - bank.phase * n_fine, idle);
    }

    // Multiplies spectra by the gains of their bins. A zero gain gives zero, even from a NaN.
    void weigh(const Voltage* gains, int n_spectra, Voltage* spectra) const {
        const int n_fine = bank.n_fine;
        for (int slot = 0; slot < n_fine; ++slot) {
            const Voltage gain = gains[slot];
            const Ints is_live = (gain.re != 0) | (gain.im != 0);
            for (int step = 0; step < n_spectra; ++step) {
                Voltage& x = spectra[step * n_fine + slot];
                const Floats re = x.re * gain.re - x.im * gain.im;
                const Floats im = x.re * gain.im + x.im * gain.re;
                x = {(Floats)((Ints)re & is_live), (Floats)((Ints)im & is_live)};
            }
        }
    }

    __attribute__((flatten)) void transpose_bins(int n_vectors, int pol, int first, int spacing) {
        for (int vector = 0; vector < n_vectors; ++vector) {
            Floats* out = &row(vector, pol)[first].re;
            const int* lanes = bin_of_lane + vector * LANES;
            for (int part = 0; part < 2; ++part) {
                Floats rows[LANES];
                unroll<LANES>([&](auto l) {
                    rows[l.value] = ((const Floats*)(bins + lanes[l.value]))[part];
                });
                transpose(rows);
                unroll<LANES>([&](auto l) { out[2 * l.value * spacing + part] = rows[l.value]; });
            }
        }
    }

    const FilterBank& bank;
    const int n_antennas, n_groups;
    const int n_turns;  // vectors that one set needs for one spectrum
    const int n_times;  // that the staged spectra of one piece read
    const ptrdiff_t pitch;
    char* packed;                     // (piece, time, STRIP)
    Voltage *series, *folded, *work;  // of the antennas in one vector
    Voltage* bins;                    // a zero, and then (piece, step, slot) of those antennas
    int* bin_of_lane;                 // (set, step, turn, lane)
    Voltage* staged;                  // (set, step, turn, pol, pitch)
    Voltage* fine_gains;              // (pol, vector of antennas, slot)
    Prefetcher idle;
};

size_t fine_workspace_bytes(const Lattice& lattice, const FilterBank& bank, int products) {
    Arena arena = {nullptr};
    FineWorkspace(lattice, bank, products, arena);
    return arena.n_bytes;
}

void sum_fine_powers(const Lattice& lattice, const FilterBank& bank, const FineTask& task,
                     void* memory, ptrdiff_t first, ptrdiff_t end) {
    const PowerTask& powers = task.powers;
    const ptrdiff_t n_pieces = powers.n_rows * powers.n_pieces,
                    n_groups = bank.n_fine / bank.fine_average;
    const ptrdiff_t jobs_per_channel = (n_pieces + bank.pieces_per_job - 1) / bank.pieces_per_job;
    const auto start_of = [&](ptrdiff_t piece) { return piece * task.n_spectra / n_pieces; };
    Arena arena = {memory};
    FineWorkspace space(lattice, bank, powers.products, arena);
    // The fine channels of conj(x) are those of x, conjugated and in reverse: see slot_of_fine.
    Loader loader({nullptr, {}, {}, COMPLEX64, powers.samples.conjugate}, lattice.n_antennas, 8, 1,
                  0, nullptr);

    for (ptrdiff_t job = first; job < end; ++job) {
        const ptrdiff_t channel = job / jobs_per_channel;
        const ptrdiff_t first_piece = job % jobs_per_channel * bank.pieces_per_job;
        const int n_own = smaller(bank.pieces_per_job, n_pieces - first_piece);
        if (job == first || first_piece == 0) {
            space.spatial.set_gains(loader, bank.n_pol,
                                    powers.gains + channel * powers.gain_stride);
            if (task.fine_gains) space.set_fine_gains(task, channel);
        }

        for (ptrdiff_t step = 0;; step += bank.n_steps) {
            Spectra pieces[LANES];
            int n_steps = 0;
            for (int i = 0; i < n_own; ++i) {
                const ptrdiff_t start = start_of(first_piece + i) + step;
                pieces[i] = {
                    start, larger(0, smaller(bank.n_steps, start_of(first_piece + i + 1) - start))};
                n_steps = larger(n_steps, pieces[i].count);
            }
            if (n_steps == 0) break;
            space.add(task, loader, channel, pieces, n_own, n_steps);
        }

        const int per_set = LANES / bank.lanes_per_sum;
        for (int set = 0; set < space.count_sets(n_own); ++set) {
            const int n_outs = smaller(per_set, n_own * n_groups - set * per_set);
            float* outs[LANES];
            for (int o = 0, sum = set * per_set; o < n_outs; ++o, ++sum)
                outs[o] = powers.out +
                          (channel * n_groups + sum % n_groups) * powers.out_strides[0] +
                          (first_piece + sum / n_groups) * powers.out_strides[1];
            space.spatial.write(space.sums + set * space.spatial.count_sums(), bank.lanes_per_sum,
                                outs, n_outs);
        }
    }
}
