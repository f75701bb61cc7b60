"""FFT beamforming for radio telescopes. All that `__all__` does not list is private."""

from gpubeam.analysis.simulation import Burst, Source, dispersion_delays, simulate
from gpubeam.analysis.visibilities import beams_from_visibilities, regrid, visibilities_from_beams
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
from gpubeam.weights.baselines import baseline_weights_from_fft, fft_weights_from_baselines
