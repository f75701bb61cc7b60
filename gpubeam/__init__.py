"""FFT beamforming for radio telescopes. All that `__all__` does not list is private."""

from gpubeam.analysis.likelihood import LikelihoodMap, likelihood_map
from gpubeam.analysis.localization import Localization, localize
from gpubeam.analysis.losses import (
    calibration_loss,
    crosstalk_sensitivity,
    gains_for_noise,
    stacking_penalty,
)
from gpubeam.analysis.noise import (
    antenna_covariance,
    beam_covariance,
    cumulative_sensitivity,
    pointed_weights,
    weights_covariance,
)
from gpubeam.analysis.plots import (
    plot_likelihood,
    plot_localization,
    plot_response,
    plot_sky,
    plot_waterfall,
)
from gpubeam.analysis.radiometry import (
    burst_snr,
    forward_gain,
    jansky_from_kelvin,
    kelvin_from_jansky,
)
from gpubeam.analysis.response import alias_directions, beam_response, beam_width, sidelobe_level
from gpubeam.analysis.simulation import Burst, Source, dispersion_delays, simulate
from gpubeam.analysis.visibilities import (
    baseline_counts,
    beams_from_visibilities,
    regrid,
    visibilities_from_beams,
)
from gpubeam.backends.base import BackendUnavailable
from gpubeam.backends.choice import available_backends
from gpubeam.engine.beamformer import Beamformer
from gpubeam.engine.quantize import QuantizedBeams, quantize
from gpubeam.engine.tied import TiedArrayBeamformer
from gpubeam.formats import decode_samples, encode_samples
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.directions import (
    angles_from_directions,
    direction_fan,
    direction_grid,
    direction_tiling,
    directions_from_angles,
)
from gpubeam.geometry.instruments import Instrument, instrument
from gpubeam.io.beam_file import StoredBeams, read_beams
from gpubeam.weights.baselines import baseline_weights_from_fft, fft_weights_from_baselines

__all__ = [
    "AntennaArray",
    "BackendUnavailable",
    "Beamformer",
    "Burst",
    "Instrument",
    "LikelihoodMap",
    "Localization",
    "QuantizedBeams",
    "Source",
    "StoredBeams",
    "TiedArrayBeamformer",
    "alias_directions",
    "angles_from_directions",
    "antenna_covariance",
    "available_backends",
    "baseline_counts",
    "baseline_weights_from_fft",
    "beam_covariance",
    "beam_response",
    "beam_width",
    "beams_from_visibilities",
    "burst_snr",
    "calibration_loss",
    "crosstalk_sensitivity",
    "cumulative_sensitivity",
    "decode_samples",
    "direction_fan",
    "direction_grid",
    "direction_tiling",
    "directions_from_angles",
    "dispersion_delays",
    "encode_samples",
    "fft_weights_from_baselines",
    "forward_gain",
    "gains_for_noise",
    "instrument",
    "jansky_from_kelvin",
    "kelvin_from_jansky",
    "likelihood_map",
    "localize",
    "plot_likelihood",
    "plot_localization",
    "plot_response",
    "plot_sky",
    "plot_waterfall",
    "pointed_weights",
    "quantize",
    "read_beams",
    "regrid",
    "sidelobe_level",
    "simulate",
    "stacking_penalty",
    "visibilities_from_beams",
    "weights_covariance",
]
