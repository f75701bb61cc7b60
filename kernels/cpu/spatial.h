// From staged snapshots to summed powers: weight, transform, square and accumulate.

// Adds up the lanes of each sum, writes it in FFT order, and clears the accumulators.
__attribute__((flatten)) void flush(const Lattice& lattice, Floats* sums, int lanes_per_sum,
                                    float* const* outs, int n_outs, ptrdiff_t offset) {
    for (int beam = 0; beam < lattice.n_beams; beam += LANES) {
        const int count = lattice.n_beams - beam < LANES ? lattice.n_beams - beam : LANES;
        Floats rows[LANES];
        unroll<LANES>([&](auto i) {
            rows[i.value] = sums[lattice.slot_of_beam[beam + (i.value < count ? i.value : 0)]];
        });
        transpose(rows);
        for (int o = 0; o < n_outs; ++o) {
            Floats total = rows[o * lanes_per_sum];
            for (int l = 1; l < lanes_per_sum; ++l) total += rows[o * lanes_per_sum + l];
            if (count == LANES)
                memcpy(outs[o] + offset + beam, &total, sizeof total);
            else
                for (int i = 0; i < count; ++i) outs[o][offset + beam + i] = total[i];
        }
    }
    memset(sums, 0, lattice.n_beams * sizeof(Floats));
}

// One thread's buffers. Sums are Floats (product, slot), and zero between jobs.
class Spatial {
public:
    Spatial(const Lattice& lattice, int products, Arena& arena)
        : lattice(lattice), products(products), by_lags(sums_lags(lattice)), grid(lattice, arena) {
        const bool is_stokes = products >= STOKES_LINEAR;
        columns[0] = grid.inputs[0];
        columns[1] = is_stokes && by_lags
                         ? arena.take<Voltage>(lattice.axes[0].span * grid.pitch[0])
                         : columns[0];
        beams = arena.take<Voltage>(is_stokes && !by_lags ? 2 * size_t(lattice.n_beams) : 0);
        for (Source*& table : sources)
            table = arena.take<Source>(lattice.n_cells + lattice.n_extras);
    }

    size_t count_sums() const { return size_t(count_products(products)) * lattice.n_beams; }

    // `gains` is (pol, antenna, 2).
    void set_gains(const Loader& loader, int n_pol, const float* gains) {
        for (int pol = 0; pol < n_pol; ++pol, gains += 2 * lattice.n_antennas) {
            Source* next = sources[pol];
            for (int cell = 0; cell < lattice.n_cells; ++cell)
                *next++ = loader.source(pol, lattice.antenna_of_cell[cell], gains);
            for (int i = 0; i < lattice.n_extras; ++i)
                *next++ = loader.source(pol, lattice.extras[i].antenna, gains);
        }
    }

    // Adds the powers of one snapshot in each lane. stage(pol) makes the loader ready for a pol.
    template <class Stage>
    void add(Loader& loader, int n_pol, Stage&& stage, Floats* sums) {
        for (int pol = 0; pol < n_pol; ++pol) {
            stage(pol);
            add_pol(loader, pol, sums + (products == MEAN ? 0 : pol * lattice.n_beams));
        }
        if (products >= STOKES_LINEAR) add_both_pols(sums);
    }

    // Writes `n_outs` sums, each of `lanes_per_sum` lanes, as (product, beam), and clears them.
    void write(Floats* sums, int lanes_per_sum, float* const* outs, int n_outs) const {
        const ptrdiff_t n = lattice.n_beams;
        if (by_lags) {
            finish_lags(lattice.axes[0].span, sums, products == MEAN ? n : 2 * n);
            if (products >= STOKES_LINEAR) finish_stokes(lattice.axes[0].span, products, sums, n);
        }
        for (ptrdiff_t product = 0; product < count_products(products); ++product)
            flush(lattice, sums + product * n, lanes_per_sum, outs, n_outs, product * n);
    }

private:
    void add_pol(Loader& loader, int pol, Floats* sums) {
        int cell = 0, extra = 0;
        const auto load_row = [&](int extent, Voltage* row) {
            loader.decode(sources[pol] + cell, extent, row);
            for (; extra < lattice.n_extras && lattice.extras[extra].cell < cell + extent;
                 ++extra) {
                Voltage& shared = row[lattice.extras[extra].cell - cell];
                Voltage added;
                loader.decode(sources[pol] + lattice.n_cells + extra, 1, &added);
                shared = shared + added;
            }
            cell += extent;
        };
        grid.inputs[0] = columns[pol];
        grid.fill(0, load_row, loader.prefetcher);
        if (by_lags)
            correlate(lattice.axes[0].span, columns[pol], grid.pitch[0], grid.width[0], sums);
        else if (products >= STOKES_LINEAR)
            grid.finish(0, beams + pol * lattice.n_beams, loader.prefetcher);
        else
            grid.finish(0, sums, loader.prefetcher);
    }

    void add_both_pols(Floats* sums) {
        const ptrdiff_t n = lattice.n_beams;
        if (by_lags)
            return cross_correlate(lattice.axes[0].span, columns[0], columns[1], grid.pitch[0],
                                   grid.width[0], sums + 2 * n);
        Floats* difference = sums + difference_place(products) * n;
        Floats *real = sums + cross_place(products) * n, *imaginary = real + n;
        for (ptrdiff_t i = 0; i < n; ++i)
            add_stokes(beams[i], beams[n + i], sums[i], difference[i], real[i], imaginary[i]);
    }

    const Lattice& lattice;
    const int products;
    const bool by_lags;
    GridTransform grid;
    Voltage* columns[2];  // each pol before the first axis is done; apart only if both are needed
    Voltage* beams;       // (pol, slot), for Stokes parameters that are not summed as lags
    Source* sources[2];   // for each pol: the cells, then the extras
};
