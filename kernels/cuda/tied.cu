// Tied-array voltage beams in one pass over the packed samples:
//   out[time, channel, pol, beam] = Σ_a gain[channel, pol, a] steering[channel, a, beam] x_a
//
// A block is one warp. It takes a channel, a polarization, TIMES times and up to BEAMS beams, and
// goes through the antennas a chunk at a time. For each chunk the warp first copies two things into
// shared memory: the samples, still packed, and the weights gain × steering. Then each thread
// decodes the samples of its own times, and adds them to its sums for every beam.
//
// The names in capitals that are not defined here are the fields of TiedSizes, in
// gpubeam/backends/cuda/tied_sizes.py.
#include "tied_words.cuh"

constexpr int TIMES = THREADS * OWN_TIMES;
constexpr int WORDS = 8;  // of one time in a chunk, which is a whole sector of memory
constexpr int TIMES_AT_ONCE = THREADS / WORDS;  // that a warp copies
constexpr int CHUNK = WORDS * PER_WORD;
// Sums of more antennas than this are added up in `out`, which keeps their rounding under 1e-5.
constexpr int LONGEST_SUM = 256;

struct Chunk {
    alignas(16) Voltage weights[CHUNK][BEAMS];
    // The padding lets a warp copy its words without meeting a bank twice.
    alignas(16) Word words[WORDS][TIMES + TIMES_AT_ONCE];
};

// The part of the output that a block makes.
struct Part {
    int channel, pol, first_time, first_beam, n_beams;
};

GB_INLINE void copy_samples(const Samples& samples, bool in_words, const Part& part,
                            const Voltage* gains, int first_antenna, Chunk& chunk) {
    const int word = threadIdx.x % WORDS, own_time = threadIdx.x / WORDS;
    const int antenna = first_antenna + word * PER_WORD, n_left = samples.n_antennas - antenna;
    // A gain of zero must remove even NaNs, which only complex samples can hold.
    const bool is_used =
        n_left > 0 && (IS_INTEGER || gains[antenna].re != 0 || gains[antenna].im != 0);
    const int n_times = is_used ? samples.n_times - part.first_time : 0;
    const char* at = samples.snapshot(part.first_time + own_time, part.channel, 0, part.pol);
    at += antenna * samples.antenna_stride;
    const long long step = TIMES_AT_ONCE * samples.time_stride;
    if (in_words) {
        // Unrolled, so that all the loads are under way together.
        unroll<TIMES / TIMES_AT_ONCE>([&](auto round) {
            const int time = round.value * TIMES_AT_ONCE + own_time;
            chunk.words[word][time] = time < n_times ? *(const Word*)at : Word{};
            at += step;
        });
    } else {
#pragma unroll 4
        for (int time = own_time; time < TIMES; time += TIMES_AT_ONCE, at += step)
            chunk.words[word][time] = time < n_times ? gather_word(samples, at, n_left) : Word{};
    }
}

// `steering` begins at the part's channel and first beam, and has `n_beams` for each antenna.
GB_INLINE void copy_weights(const Voltage* gains, const Voltage* steering, int n_antennas,
                            int n_beams, const Part& part, int first_antenna, Chunk& chunk) {
    if (threadIdx.x >= CHUNK) return;
    const int antenna = first_antenna + threadIdx.x;
    const int n_own = antenna < n_antennas ? part.n_beams : 0;
    const Voltage gain = n_own ? gains[antenna] * (1 / UNPACKED_SCALE) : Voltage{};
    steering += (long long)antenna * n_beams;
    unroll<BEAMS>([&](auto beam) {
        const Voltage phase = beam.value < n_own ? steering[beam.value] : Voltage{};
        chunk.weights[threadIdx.x][beam.value] = gain * phase;
    });
}

GB_INLINE void add_product(Voltage& sum, Voltage a, Voltage b) {
    sum.re = sum.re + a.re * b.re - a.im * b.im;
    sum.im = sum.im + a.re * b.im + a.im * b.re;
}

// Adds the chunk's antennas to the sums of the first `Beams` beams.
template <int Beams>
GB_INLINE void add_chunk(const Chunk& chunk, Voltage (&sums)[OWN_TIMES][BEAMS]) {
#pragma unroll 1
    for (int word = 0; word < WORDS; ++word)
        unroll<PER_WORD>([&](auto sample) {
            Voltage x[OWN_TIMES];
            unroll<OWN_TIMES>([&](auto own) {
                const Word packed = chunk.words[word][OWN_TIMES * threadIdx.x + own.value];
                x[own.value] = unpack<decltype(sample)::value>(packed);
                if (CONJUGATE) x[own.value].im = -x[own.value].im;
            });
            const Voltage* weights = chunk.weights[word * PER_WORD + sample.value];
            unroll<Beams>([&](auto beam) {
                const Voltage weight = weights[beam.value];
                for (int own = 0; own < OWN_TIMES; ++own)
                    add_product(sums[own][beam.value], weight, x[own]);
            });
        });
}

// Stores the sums, or adds them to those of the earlier antennas. Masked times are zero.
GB_INLINE void write_sums(const Voltage (&sums)[OWN_TIMES][BEAMS], bool is_first,
                          const Samples& samples, const Part& part, int n_beams, Voltage* out) {
    unroll<OWN_TIMES>([&](auto own) {
        const int time = part.first_time + OWN_TIMES * threadIdx.x + own.value;
        if (time >= samples.n_times) return;
        const bool is_kept = samples.kept(time, part.channel);
        const long long row = ((long long)time * samples.n_channels + part.channel) * samples.n_pol;
        Voltage* beams = out + (row + part.pol) * n_beams + part.first_beam;
        Voltage earlier[BEAMS] = {};
        unroll<BEAMS>([&](auto beam) {
            if (!is_first && beam.value < part.n_beams) earlier[beam.value] = beams[beam.value];
        });
        unroll<BEAMS>([&](auto beam) {
            const Voltage sum = earlier[beam.value] + sums[own.value][beam.value];
            if (beam.value < part.n_beams) beams[beam.value] = is_kept ? sum : Voltage{};
        });
    });
}

// The beams are cut into `n_parts` of about equal size. They are the grid's fastest axis, so that
// the cache serves the samples to all but the first.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    tie(Samples samples, int in_words, const Voltage* gains, int gain_stride,
        const Voltage* steering, int n_beams, int n_parts, Voltage* out) {
    __shared__ Chunk chunk;
    Cell cell = {blockIdx.x, blockIdx.x};
    Part part;
    const long long index = cell.peel(n_parts);
    part.first_beam = index * n_beams / n_parts;
    part.n_beams = (index + 1) * n_beams / n_parts - part.first_beam;
    part.first_time = cell.peel((samples.n_times + TIMES - 1) / TIMES) * TIMES;
    part.pol = cell.peel(samples.n_pol);
    part.channel = cell.rest;

    const int n_antennas = samples.n_antennas;
    gains += (long long)part.channel * gain_stride + part.pol * n_antennas;
    steering += (long long)part.channel * n_antennas * n_beams + part.first_beam;
#pragma unroll 1
    for (int start = 0; start < n_antennas; start += LONGEST_SUM) {
        Voltage sums[OWN_TIMES][BEAMS] = {};
#pragma unroll 1
        for (int first = start; first < start + LONGEST_SUM && first < n_antennas; first += CHUNK) {
            copy_samples(samples, in_words, part, gains, first, chunk);
            copy_weights(gains, steering, n_antennas, n_beams, part, first, chunk);
            __syncthreads();
            // Each even number of beams has a loop of its own, with no branch in it.
            unroll<BEAMS / 2>([&](auto pair) {
                constexpr int N_PAIRS = decltype(pair)::value + 1;
                if ((part.n_beams + 1) / 2 == N_PAIRS) add_chunk<2 * N_PAIRS>(chunk, sums);
            });
            __syncthreads();
        }
        write_sums(sums, start == 0, samples, part, n_beams, out);
    }
}
