// Builds the kernel's tables for one lattice: radices, twiddles, and the order of the output.
#pragma once

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <vector>

#include "plan.h"

class Tables {
public:
    Lattice lattice{};

    // `cells` holds each antenna's index in C order of the extents.
    Tables(const std::vector<int>& extents, const std::vector<int>& lengths, const int* cells,
           size_t n_antennas) {
        if (extents.empty() || extents.size() > 3 || lengths.size() != extents.size())
            throw std::invalid_argument("a lattice has one to three axes");
        lattice.n_axes = extents.size();
        lattice.n_cells = lattice.n_beams = 1;
        slot_of_beam = {0};
        for (int k = lattice.n_axes - 1; k >= 0; --k) add_axis(k, extents[k], lengths[k]);
        place(cells, n_antennas);
        lattice.slot_of_beam = slot_of_beam.data();
    }

    Tables(const Tables&) = delete;

private:
    // Indices into RADICES, largest first: as few passes as possible, and then as even as possible.
    static std::vector<int> factorize(int span, int largest_first) {
        std::vector<int> chosen;
        for (int n_passes = 1; n_passes <= MAX_PASSES; ++n_passes)
            for (int first = 0; first < N_RADICES && RADICES[first] <= largest_first; ++first)
                if (search(span, n_passes, first, chosen)) return chosen;
        throw std::invalid_argument("FFT lengths must have no prime factor above 5");
    }

    static bool search(int span, int n_passes, int index, std::vector<int>& chosen) {
        if (span % RADICES[index]) return false;
        chosen.push_back(index);
        span /= RADICES[index];
        if (n_passes == 1 && span == 1) return true;
        for (int next = index; n_passes > 1 && next > 0; --next)
            if (RADICES[next] <= MAX_TABLE_RADIX && search(span, n_passes - 1, next, chosen))
                return true;
        chosen.pop_back();
        return false;
    }

    // A block holds the bins that equal its residue modulo the number of blocks. Splitting it
    // weights input j of each butterfly by exp(-2πi residue j stride / length).
    void add_axis(int k, int extent, int length) {
        if (extent < 1 || length < extent || length > (1 << 24) / lattice.n_beams)
            throw std::invalid_argument("FFT lengths must be from the extent up to 2^24 in all");
        Axis& axis = lattice.axes[k];
        axis.extent = axis.span = extent;
        axis.length = length;
        while (length % axis.span) ++axis.span;
        axis.phases = length / axis.span;

        std::vector<int> residues(axis.phases);
        for (int phase = 0; phase < axis.phases; ++phase) residues[phase] = phase;
        for (int index : factorize(axis.span, axis.phases > 2 ? MAX_TABLE_RADIX : axis.span)) {
            const int radix = RADICES[index], n_blocks = residues.size();
            const int stride = length / n_blocks / radix;
            std::vector<float>& table = twiddles[k][axis.n_passes];
            std::vector<int> split;
            for (int residue : residues)
                for (int j = 0; j < radix; ++j) {
                    const double angle = -2 * M_PI * residue * j * stride / length;
                    table.insert(table.end(), {float(std::cos(angle)), float(std::sin(angle))});
                    split.push_back(residue + n_blocks * j);
                }
            residues = split;
            axis.radix_index[axis.n_passes] = index;
            axis.twiddles[axis.n_passes++] = table.data();
        }

        std::vector<int> slots(size_t(length) * lattice.n_beams);
        for (int position = 0; position < length; ++position)
            for (int inner = 0; inner < lattice.n_beams; ++inner)
                slots[residues[position] * lattice.n_beams + inner] =
                    slot_of_beam[inner] * length + position;
        slot_of_beam = slots;
        lattice.n_cells *= extent;
        lattice.n_beams *= length;
    }

    void place(const int* cells, size_t n_antennas) {
        antenna_of_cell.assign(lattice.n_cells, -1);
        for (size_t antenna = 0; antenna < n_antennas; ++antenna) {
            const int cell = cells[antenna];
            if (cell < 0 || cell >= lattice.n_cells)
                throw std::invalid_argument("a cell lies outside the lattice");
            if (antenna_of_cell[cell] < 0)
                antenna_of_cell[cell] = antenna;
            else
                extras.push_back({cell, int(antenna)});
        }
        std::stable_sort(extras.begin(), extras.end(),
                         [](Extra a, Extra b) { return a.cell < b.cell; });
        lattice.n_antennas = n_antennas;
        lattice.n_extras = extras.size();
        lattice.antenna_of_cell = antenna_of_cell.data();
        lattice.extras = extras.data();
    }

    std::vector<float> twiddles[3][MAX_PASSES];
    std::vector<int> antenna_of_cell, slot_of_beam;
    std::vector<Extra> extras;
};
