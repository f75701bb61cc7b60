"""What is averaged to localize a burst: FFT beams on a lattice, and visibilities off one."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.fft

from gpubeam.checks import check_limit
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, AntennaArray, steering_vectors
from gpubeam.geometry.grid import BeamGrid
from gpubeam.localization.antennas import SignalPath
from gpubeam.localization.gate import Sum
from gpubeam.localization.observation import finite_channels, observe
from gpubeam.localization.patch import CELLS_PER_WAVELENGTH, Patch, count_beams
from gpubeam.localization.position import Localization, Query, as_phase_errors, find_source
from gpubeam.names import option
from gpubeam.weights.baselines import last_axes
from gpubeam.weights.conversions import beams_from_visibilities, regrid

# For antennas off a lattice. The search takes about a gigabyte for one channel of that size.
MAX_BEAMS = 2**28  # over all channels
MAX_BEAMS_IN_CHANNEL = 2**22
_ZENITH = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Request:
    """The options of `localize` that hold for every gate that is tried."""

    guess: FloatArray | None = None
    phase_error: FloatArray | float = 0.0
    n_trials: float = 1.0
    alone: bool = False
    toward: FloatArray | None = None  # without a guess, the nearest of equal aliases is chosen


class Measure(Protocol):
    """Values are real, with the axes (..., channel) and then the measure's own."""

    array: AntennaArray
    positions: FloatArray  # as they were surveyed
    frequencies: FloatArray
    patch: Patch | None  # all that is searched
    is_shrunk: bool  # whether the whole sky of `array` stands for the patch

    def turn(self, values: FloatArray, drifts: FloatArray) -> FloatArray:
        """Moves each channel's sky, so that what was at s + drift is at s."""

    def beams(self, values: FloatArray) -> FloatArray:
        """The FFT beams of `array`."""

    def level(self, values: FloatArray) -> FloatArray:
        """The mean beam."""

    def pointed(self, values: FloatArray, direction: FloatArray) -> FloatArray: ...

    def locate(self, on: Sum, off: Sum, request: Request) -> Localization: ...


class FftBeams:
    def __init__(
        self,
        array: AntennaArray,
        frequencies: FloatArray,
        live: FloatArray,
        n_pol: int,
        signal_path: SignalPath,
        patch: Patch | None = None,
    ) -> None:
        self.array = array
        self.is_shrunk = False
        self.positions: FloatArray = array.positions + array.residuals
        self.frequencies = frequencies
        self.patch = patch
        self._live = live
        self._n_pol = n_pol
        self._signal_path = signal_path

    def turn(self, values: FloatArray, drifts: FloatArray) -> FloatArray:
        axes = last_axes(self.array)
        tables = scipy.fft.ifftn(values, axes=axes)
        steps = self.frequencies[:, None] * (drifts @ self.array.basis.T) / SPEED_OF_LIGHT
        for k, length in enumerate(values.shape[-len(axes) :]):
            lags = np.fft.fftfreq(length, 1 / length)
            others = tuple(j + 1 for j in range(len(axes)) if j != k)
            tables *= np.expand_dims(np.exp(-2j * np.pi * np.outer(steps[:, k], lags)), others)
        return np.asarray(scipy.fft.fftn(tables, axes=axes).real)

    def beams(self, values: FloatArray) -> FloatArray:
        return values

    def level(self, values: FloatArray) -> FloatArray:
        return np.asarray(values.mean(axis=tuple(range(-len(self.array.shape), 0))))

    def pointed(self, values: FloatArray, direction: FloatArray) -> FloatArray:
        return regrid(self.array, self.frequencies, values, direction)[..., 0]

    def locate(self, on: Sum, off: Sum, request: Request) -> Localization:
        n_on, n_off = on.counts * self._n_pol, off.counts * self._n_pol
        seen = finite_channels(observe(self.frequencies, on.mean(), off.mean(), n_on, n_off, None))
        query = Query(
            array=self.array,
            live=self._live,
            guess=request.guess,
            nearest=None,
            phase_errors=as_phase_errors(request.phase_error, len(self.frequencies)),
            fits_spectrum=True,
            n_trials=request.n_trials,
            alone=request.alone,
            toward=request.toward,
            patch=self.patch,
            signal_path=self._signal_path,
        )
        found = find_source(seen, query)
        if self.patch is None or request.guess is None or found.converged or found.doubts:
            return found
        return find_source(seen, replace(query, guess=None, toward=request.guess))


def pack_pairs(visibilities: ComplexArray) -> FloatArray:
    """The mean over polarizations of (..., pol, n, n), as the real matrix Re V + Im V."""
    return np.asarray((visibilities.real + visibilities.imag).mean(axis=-3))


def _unpack_pairs(packed: FloatArray) -> ComplexArray:
    mirrored = packed.swapaxes(-1, -2)
    return np.asarray((packed + mirrored + 1j * (packed - mirrored)) / 2)


class Pairs:
    """Packed visibilities, which are imaged on cells of a quarter of a wavelength.

    That loses up to a fifth of a source. So once its direction is known, each antenna's phase is
    turned to make up for its distance from its cell, and the fit is made again with no loss.

    With a `patch`, the phases are turned to its centre, and `array` is a small copy of the
    antennas whose whole sky stands for the patch.
    """

    def __init__(
        self,
        positions: FloatArray,
        frequencies: FloatArray,
        live: FloatArray,
        n_pol: int,
        signal_path: SignalPath,
        patch: Patch | None = None,
    ) -> None:
        imaged = positions if patch is None else patch.shrink(positions)
        _check_images(count_beams(imaged, frequencies), len(frequencies), patch)
        cell_size = SPEED_OF_LIGHT / frequencies.max() / CELLS_PER_WAVELENGTH
        self.array = AntennaArray.from_positions(imaged, cell_size=cell_size)
        # Antennas that are far from one plane take a third axis.
        _check_images(BeamGrid(self.array, None).size, len(frequencies), patch)
        self.is_shrunk = patch is not None
        self.positions = positions
        self.frequencies = frequencies
        self.patch = patch
        self._live = live
        self._n_pol = n_pol
        # Each antenna's own phase is restored here, and a patch is aligned to its centre.
        aligned_to = signal_path.aligned_to if patch is None else _ZENITH
        self._signal_path = SignalPath(signal_path.channel_width, aligned_to)

    def turn(self, values: FloatArray, drifts: FloatArray) -> FloatArray:
        paths = drifts @ self.positions.T
        turns = np.exp(2j * np.pi * self.frequencies[:, None] * paths / SPEED_OF_LIGHT)
        turned = _unpack_pairs(values) * turns.conj()[:, :, None] * turns[:, None]
        return np.asarray(turned.real + turned.imag)

    def beams(self, values: FloatArray, toward: FloatArray | None = None) -> FloatArray:
        """They are exact for `toward`, which is a direction in the sky of `array`."""
        paths = self._paths_beyond_cells(toward)

        def image(packed: FloatArray, frequency: float) -> FloatArray:
            turns = np.exp(2j * np.pi * frequency * paths / SPEED_OF_LIGHT)
            visibilities = _unpack_pairs(packed) * np.outer(turns.conj(), turns)
            return beams_from_visibilities(self.array, visibilities).astype(np.float32)

        return np.stack(list(map(image, values, self.frequencies)))

    def _paths_beyond_cells(self, toward: FloatArray | None) -> FloatArray:
        """(antenna,) metres by which a source leads, over what it would on the cells."""
        if self.patch is None:
            return self.array.residuals @ (np.zeros(3) if toward is None else toward)
        toward = _ZENITH if toward is None else toward
        return self.positions @ self.patch.directions(toward[:2]) - self.array.positions @ toward

    def level(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.einsum("...aa->...", values) / len(self.positions))

    def pointed(self, values: FloatArray, direction: FloatArray) -> FloatArray:
        weights = steering_vectors(self.positions, self.frequencies, direction[None])[:, 0].conj()
        applied = (values @ weights.real[..., None] + 1j * (values @ weights.imag[..., None]))[
            ..., 0
        ]
        return np.asarray((((1 + 1j) * weights).conj() * applied).real.mean(axis=-1))

    def locate(self, on: Sum, off: Sum, request: Request) -> Localization:
        if self.patch is None:
            return self._locate(on, off, request)
        guess = None if request.guess is None else _ZENITH
        found = self._locate(on, off, replace(request, guess=guess, toward=None))
        if guess is not None and not found.converged and not found.doubts:
            found = self._locate(on, off, replace(request, guess=None, toward=None))
        return _enlarge(found, self.patch)

    def _locate(self, on: Sum, off: Sum, request: Request) -> Localization:
        def on_cells(array: AntennaArray, toward: FloatArray | None, own: Request) -> Localization:
            during, outside = (Sum(self.beams(x.beams, toward), x.counts) for x in (on, off))
            measure = FftBeams(array, self.frequencies, self._live, self._n_pol, self._signal_path)
            return measure.locate(during, outside, own)

        rough = on_cells(self.array, None, request)
        ideal = AntennaArray(self.array.cells, self.array.basis)
        # Only the caller's own guess says that other sources may be in view.
        again = replace(request, guess=rough.direction, alone=request.guess is None)
        return on_cells(ideal, rough.direction, again)


def _check_images(n_beams: float, n_channels: int, patch: Patch | None) -> None:
    """Refuses to image so many beams in each channel."""
    advice = f"lower {option('search_radius')}"
    if patch is None:
        advice = (
            f"give {option('guess')}, or {option('phase_centre')} if the samples are phased, "
            "to search a patch of the sky"
        )
    limit = min(MAX_BEAMS_IN_CHANNEL, MAX_BEAMS // n_channels)
    check_limit("the number of beams that image a channel", int(n_beams), limit, advice)


def _enlarge(found: Localization, patch: Patch) -> Localization:
    """What the small array found in its sky, as a place in the patch."""
    major, minor, bearing = found.ellipse
    return replace(
        found,
        direction=patch.directions(found.direction[:2]),
        aliases=patch.directions(found.aliases[:, :2]),
        covariance=found.covariance * patch.radius**2,
        ellipse=(major * patch.radius, minor * patch.radius, bearing),
    )
