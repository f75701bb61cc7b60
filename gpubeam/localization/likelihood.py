"""The likelihood of a source's position, from any set of formed beams."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import as_frequencies, as_host, as_size
from gpubeam.dtypes import BoolArray, FloatArray
from gpubeam.geometry.array import AntennaArray, as_array, steering_vectors
from gpubeam.geometry.directions import as_directions
from gpubeam.geometry.frame import SkyFrame
from gpubeam.localization.observation import finite_channels, observe
from gpubeam.sensitivity.noise import simple_covariance
from gpubeam.sensitivity.response import responses
from gpubeam.weights.windows import Aperture, Window

DRIFT = 0.2  # the rms share by which the noise may have changed since the background was taken


@dataclass(frozen=True, eq=False)
class LikelihoodMap:
    directions: FloatArray  # (n, 3), as they were tried
    log_likelihood: FloatArray  # (n,), 0 at the likeliest, with the source's power fitted at each
    snr: float  # at the likeliest; a map of noise has a likeliest direction too
    n_cosines: int  # that the array measures: 1 for a line, else 2

    @property
    def direction(self) -> FloatArray:
        """The likeliest of the directions that were tried."""
        return np.asarray(self.directions[self.log_likelihood.argmax()])

    def threshold(self, confidence: float) -> float:
        """The log likelihood at the edge of a region, for a confidence such as 0.9."""
        from scipy.special import gammaincinv

        if as_size("confidence", confidence) >= 1:
            raise ValueError(f"confidence must be between 0 and 1, got {confidence}")
        return -float(gammaincinv(self.n_cosines / 2, confidence))

    def region(self, confidence: float) -> BoolArray:
        """(n,) true for the directions within a confidence region."""
        return self.log_likelihood >= self.threshold(confidence)


def likelihood_map(
    array: AntennaArray,
    frequencies: ArrayLike,
    beams: ArrayLike,
    pointings: ArrayLike,
    directions: ArrayLike,
    *,
    background: ArrayLike,
    n_samples: ArrayLike,
    spectrum: ArrayLike | None = None,
    background_samples: ArrayLike | None = None,
    window: Window = None,
    taper: Window = None,
) -> LikelihoodMap:
    """Tries a point source in each of `directions`, with the full covariance of the beams.

    Parameters
    ----------
    beams : (channel, n_beams)
        Formed toward `pointings` with this `window` and `taper`; those near the source suffice.

    The other parameters are those of `localize`, but the default spectrum is not fitted: it is
    the background's.
    """
    aperture, hertz = Aperture(as_array(array), window, taper), as_frequencies(frequencies)
    formed, tried = as_directions(pointings, "pointings"), as_directions(directions)
    values = np.atleast_2d(as_host("beams", beams))
    if values.shape != (len(hertz), len(formed)) or values.dtype.kind not in "fiu":
        raise ValueError(
            f"beams must be real, of shape (channel, beam) = {(len(hertz), len(formed))}, "
            f"got {values.dtype} {values.shape}"
        )
    seen = observe(hertz, values, background, n_samples, background_samples, spectrum)
    seen = finite_channels(seen)
    variance = 1 / seen.n_samples + 1 / seen.n_background
    gain = aperture.response.flat[0]  # of a beam for noise

    def fit(source: FloatArray | None, power: float) -> tuple[FloatArray, FloatArray]:
        """The signal-to-noise ratio and the best power of a source in each direction."""
        match, norm = np.zeros(len(tried)), np.zeros(len(tried))
        for c, frequency in enumerate(seen.frequencies):
            covariance = simple_covariance(aperture, frequency, formed) * variance[c] / gain**2
            if seen.background is not None:
                # A beam on a steady source is as much noisier as it is brighter.
                louder = np.maximum(1, seen.background[c])
                covariance *= np.outer(louder, louder)
            if source is not None:
                powers = float(1 / gain), power * seen.spectrum[c]
                covariance += (
                    _source_noise(aperture, frequency, formed, source, *powers) / seen.n_samples[c]
                )
            # Beams closer together than the FFT's repeat each other; leave out what they repeat.
            variances, modes = np.linalg.eigh(covariance)
            used = variances > 1e-8 * variances[-1]
            whiten = (modes[:, used] / np.sqrt(variances[used])).T
            model = whiten @ responses(aperture, frequency, formed, tried) * seen.spectrum[c]
            # A drift of the receivers' noise raises all beams alike, and is fitted out.
            excess, drift = whiten @ seen.excess[c], whiten.sum(axis=1)
            share = drift @ model / (drift @ drift + DRIFT**-2)
            match += excess @ model - (drift @ excess) * share
            norm += (model**2).sum(axis=0) - (drift @ model) * share
        norm = np.maximum(norm, 1e-300)
        return match.clip(0) / np.sqrt(norm), match.clip(0) / norm

    # The noise depends on the source, so find it first as if it were weak.
    weak, powers = fit(None, 0.0)
    best = weak.argmax()
    snr, _ = fit(tried[best], float(powers[best]))
    log_likelihood = (snr**2 - snr.max() ** 2) / 2
    return LikelihoodMap(
        tried, log_likelihood, float(weak[snr.argmax()]), SkyFrame(array).n_cosines
    )


def _source_noise(
    aperture: Aperture,
    frequency: float,
    pointings: FloatArray,
    source: FloatArray,
    noise: float,
    power: float,
) -> FloatArray:
    """What a source adds to the covariance of single samples of beams."""
    array = aperture.array
    fields = steering_vectors(array.positions, frequency, source - pointings)
    if aperture.window is None:
        weighted = np.outer(fields @ aperture.taper, aperture.taper) / array.n_antennas
    else:
        weighted = fields @ aperture.pair_weights()
    # Each beam's weight matrix applied to the source's voltages, less a phase that all share.
    applied = weighted * fields.conj()
    signal = applied.sum(axis=1).real
    crossed: FloatArray = (applied @ applied.conj().T).real
    return np.asarray(2 * noise * power * crossed + power**2 * np.outer(signal, signal))
