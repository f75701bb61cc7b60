"""How a `Beamformer` turns directions into weights: on a lattice, or for plain positions.

Where the samples are phased, the directions here are less the phase centre.
"""

import warnings

import numpy as np

from gpubeam.backends.plan import Plan
from gpubeam.checks import MAX_TABLE_BYTES, as_real
from gpubeam.dtypes import FloatArray
from gpubeam.names import option
from gpubeam.weights import channels, steering
from gpubeam.weights.shaping import Shaper, Shaping
from gpubeam.weights.windows import Aperture, Window

MAX_SILENT_LOSS = 0.01
MOST_TRIED = 400  # directions, for the loss from the antennas' positions


class LatticePointer:
    def __init__(
        self, plan: Plan, aperture: Aperture, frequencies: FloatArray, taps: int | None
    ) -> None:
        self.shaper, self.taper = Shaper(plan.grid, frequencies, aperture, taps), aperture.taper

    def point(self, directions: FloatArray | None, has_nufft: bool) -> Shaping:
        return self.shaper.for_directions(directions, has_nufft)

    def smearing_loss(self, groups: FloatArray, directions: FloatArray) -> float:
        return channels.smearing_loss(self.shaper.aperture, groups, directions)

    def warn_of_position_loss(self, frequency: float, offsets: FloatArray | None) -> None:
        array = self.shaper.aperture.array
        if not array.residuals.any():
            return
        if offsets is None:
            loss = array.position_loss(frequency)
        else:
            loss = array._position_loss(frequency, offsets[:: -(-len(offsets) // MOST_TRIED)])
        if loss > MAX_SILENT_LOSS:
            worst = np.linalg.norm(array.residuals, axis=1).max()
            warnings.warn(
                f"the antennas lie up to {worst:.3g} m from their cells, which loses up to "
                f"{loss:.1%} of a source's power at {frequency / 1e6:.6g} MHz; beams from plain "
                "positions lose nothing",
                RuntimeWarning,
                stacklevel=3,
            )


class PositionPointer:
    def __init__(
        self, plan: Plan, positions: FloatArray, frequencies: FloatArray, taper: Window
    ) -> None:
        self._plan, self._frequencies = plan, frequencies
        # Power does not depend on the origin, and phases are most precise about the centre.
        self._positions = positions - positions.mean(axis=0)
        self.taper = _antenna_taper(taper, len(positions))

    def point(self, directions: FloatArray | None, has_nufft: bool) -> Shaping:
        if directions is None:
            raise ValueError(
                f"antennas off a lattice have no FFT beams; give {option('directions')}, or an "
                "array that is on a lattice"
            )
        plan, n_antennas = self._plan, len(self._positions)
        n_samples = plan.time_average * plan.layout.n_pol * plan.fine_average
        correlates = steering.is_cheaper_to_correlate(
            n_antennas, len(directions), n_samples, plan.n_products
        )
        n_sums = plan.layout.n_channels * plan.sums_per_channel * plan.n_products
        correlates = correlates and 8 * n_sums * n_antennas**2 <= MAX_TABLE_BYTES
        table = steering.steering_table(self._positions, self._frequencies, directions)
        return Shaping((len(directions),), regridding=steering.Steering(table, correlates))

    def smearing_loss(self, groups: FloatArray, directions: FloatArray) -> float:
        return steering.smearing_loss(self._positions, self.taper, groups, directions)


def refuse_lattice_options(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{option(name)} needs antennas on a lattice, and these are on none")


def _antenna_taper(taper: Window, n_antennas: int) -> FloatArray:
    """With a mean square of 1, as on a lattice."""
    if taper is None:
        return np.ones(n_antennas)
    items = taper if isinstance(taper, list | tuple) else [taper]
    is_named = any(item is None or isinstance(item, str) for item in items)
    values = np.empty(0) if is_named else as_real("taper", taper)
    if values.shape != (n_antennas,) or not values.any():
        raise ValueError(
            f"off a lattice, {option('taper')} must be {n_antennas} weights, one for each antenna"
        )
    values /= np.abs(values).max()
    return np.asarray(values / np.sqrt(np.mean(values**2)))
