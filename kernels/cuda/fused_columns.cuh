// Step 3 of fused.cu: from transformed rows to summed powers.
//
// Stokes parameters come from four powers, those of X, Y, X + Y and X + iY, so that a thread needs
// no more registers for a column than without them:
//   2 Re(X Y*) = |X + Y|² - |X|² - |Y|²,   2 Im(X Y*) = |X + iY|² - |X|² - |Y|².

// A longer column takes fewer instructions as two transforms and their squares.
constexpr int MAX_LAGS = 8;

// What a thread has summed of one column: the power of each beam, or of a short column its lags.
template <bool ByLags>
struct Column {
    float sums[ROW_BEAMS];

    GB_INLINE void add(const Voltage (&x)[ROWS]) {
        unroll<(ROWS > 1 ? 2 : 1)>([&](auto half) {
            constexpr int HALF = decltype(half)::value;
            if constexpr (LAYERS > 1)
                add_layers<HALF>(x);
            else
                dft<ROWS, HALF, float>([&](int row) { return x[row]; },
                                       [&](int k, Voltage y) {
                                           sums[2 * k + HALF] = add_power(sums[2 * k + HALF], y);
                                       });
        });
    }

    // The even or the odd beams across the layers, and for each of them all those along a layer.
    template <int Half>
    GB_INLINE void add_layers(const Voltage (&x)[ROWS]) {
        Voltage layers[LAYERS][LAYER_ROWS];
        unroll<LAYER_ROWS>([&](auto row) {
            dft<LAYERS, Half, float>([&](int n) { return x[n * LAYER_ROWS + row.value]; },
                                     [&](int k, Voltage y) { layers[k][row.value] = y; });
        });
        unroll<LAYERS>([&](auto k) {
            add_powers(layers[k.value], sums + (2 * k.value + Half) * LAYER_BEAMS);
        });
    }

    GB_INLINE void write(float* out) const {
        unroll<ROW_BEAMS>([&](auto row) { out[row.value * COLUMNS] = sums[row.value]; });
    }
};

template <>
struct Column<true> {
    Voltage sums[ROWS];

    GB_INLINE void add(const Voltage (&x)[ROWS]) { add_lags(x, sums); }

    GB_INLINE void write(float* out) const {
        powers_of_lags(
            sums, [&](int half, int k, float power) { out[(2 * k + half) * COLUMNS] = power; });
    }
};

// A task is one of the POWERS of one column. GROUPS threads share it, and take turns with the
// snapshots of a batch, or for Stokes parameters with its pairs of snapshots.
constexpr int TASKS = POWERS * COLUMNS, GROUP_SIZE = GROUPS > 1 ? TASKS : THREADS;
constexpr int OWN_TASKS = (TASKS + GROUP_SIZE - 1) / GROUP_SIZE;
constexpr int TURN = POWERS > 1 ? 2 : 1, OWN_BEAMS = (BEAMS + THREADS - 1) / THREADS;
static_assert(BATCH % POLS == 0 && BATCH % (GROUPS * TURN) == 0 && GROUPS * GROUP_SIZE <= THREADS);

struct OwnColumns {
    Column<(LAYERS == 1 && ROWS > 1 && ROWS <= MAX_LAGS)> sums[OWN_TASKS];

    GB_INLINE void add(const Snapshot* batch, const Voltage* tile) {
        unroll<BATCH / (GROUPS * TURN)>([&](auto turn) {
            const unsigned snapshot = (turn.value * GROUPS + group()) * TURN;
            if (!has_group() || !batch[snapshot].is_summed) return;
            for_own_tasks([&](int own, unsigned power, unsigned column) {
                const Voltage* x =
                    tile + snapshot * SNAPSHOT + column / INNER * PITCH + column % INNER;
                Voltage values[ROWS];
                unroll<ROWS>(
                    [&](auto row) { values[row.value] = mix(power, x + row.value * 2 * LINE); });
                sums[own].add(values);
            });
        });
    }

    // Writes out[product, beam]. Each power passes through `room` in shared memory, where the
    // groups' sums are put in FFT order, and then added in a fixed order.
    GB_INLINE void write(float* room, int products, float* out) const {
        float totals[OWN_BEAMS][POWERS];
        unroll<POWERS>([&](auto wanted) {
            constexpr int POWER = decltype(wanted)::value;
            __syncthreads();
            for_own_tasks([&](int own, unsigned power, unsigned column) {
                // A column is (odd, r, k), in the order that RowTransform leaves.
                const unsigned bin = column % SPAN / INNER + OUTER * (column % INNER);
                if (has_group() && power == POWER)
                    sums[own].write(room + group() * BEAMS + 2 * bin + column / SPAN);
            });
            __syncthreads();
            share<BEAMS, THREADS>([&](int own, unsigned beam) {
                totals[own][POWER] = 0;
                for (int g = 0; g < GROUPS; ++g) totals[own][POWER] += room[g * BEAMS + beam];
            });
        });
        share<BEAMS, THREADS>([&](int own, unsigned beam) {
            const float* power = totals[own];
            const float total = POWERS > 1 ? power[0] + power[1] : power[0];
            out[beam] = total;
            if constexpr (POWERS > 1) {
                out[difference_place(products) * BEAMS + beam] = power[0] - power[1];
                out[cross_place(products) * BEAMS + beam] = power[2] - total;
                out[(cross_place(products) + 1) * BEAMS + beam] = power[3] - total;
            }
        });
    }

private:
    static GB_INLINE unsigned group() { return GROUPS > 1 ? threadIdx.x / GROUP_SIZE : 0; }
    static GB_INLINE bool has_group() { return GROUPS * GROUP_SIZE == THREADS || group() < GROUPS; }

    // Calls body(own, power, column).
    template <class Body>
    static GB_INLINE void for_own_tasks(Body&& body) {
        unroll<OWN_TASKS>([&](auto own) {
            constexpr int FIRST = decltype(own)::value * GROUP_SIZE;
            const unsigned place = threadIdx.x % GROUP_SIZE;
            if constexpr (COLUMNS % GROUP_SIZE == 0)
                body(own.value, FIRST / COLUMNS, FIRST % COLUMNS + place);
            else if (const unsigned task = FIRST + place;
                     FIRST + GROUP_SIZE <= TASKS || task < TASKS)
                body(own.value, POWERS > 1 ? task / COLUMNS : 0, task % COLUMNS);
        });
    }

    // X, Y, X + Y or X + iY, where Y lies one snapshot after X.
    static GB_INLINE Voltage mix(unsigned power, const Voltage* x) {
        Voltage mixed = x[power == 1 ? SNAPSHOT : 0];
        if constexpr (POWERS > 1) {
            const Voltage y = x[SNAPSHOT];
            if (power == 2) mixed = mixed + y;
            if (power == 3) mixed = mixed + Voltage{-y.im, y.re};
        }
        return mixed;
    }
};
