from .backends.base import BackendUnavailable
from .backends.choice import available_backends
from .calibration.gains import Calibration, read_gains
from .calibration.solution import calibrate
from .engine.beamformer import Beamformer
from .engine.correlator import Correlator
from .engine.flagger import Flagger
from .engine.quantize import QuantizedBeams, quantize
from .engine.tied import TiedArrayBeamformer
from .geometry.array import AntennaArray
from .geometry.directions import (
    angles_from_directions,
    direction_fan,
    direction_grid,
    direction_tiling,
    directions_from_angles,
)
from .geometry.instant import Instant
from .geometry.instruments import Instrument, instrument
from .geometry.site import Site
from .geometry.sky import sky_directions
from .io.outputs.hdf5.reading import read_beams
from .io.outputs.stored import StoredBeams
from .io.recordings.formats import open_recording
from .io.recordings.recording import Losses, Recording
from .io.tables.vectors import AntennaTable, DirectionTable, read_antennas, read_directions
from .localization.likelihood import LikelihoodMap, likelihood_map
from .localization.position import Localization, localize
from .pipeline.job import Summary
from .pipeline.progress import Progress, Tally
from .plots import (
    plot_likelihood,
    plot_localization,
    plot_response,
    plot_sky,
    plot_waterfall,
)
from .samples import decode_samples, encode_samples
from .sensitivity.losses import (
    calibration_loss,
    crosstalk_sensitivity,
    gains_for_noise,
    stacking_penalty,
)
from .sensitivity.noise import (
    antenna_covariance,
    beam_covariance,
    cumulative_sensitivity,
    pointed_weights,
    weights_covariance,
)
from .sensitivity.radiometry import (
    burst_snr,
    forward_gain,
    jansky_from_kelvin,
    kelvin_from_jansky,
)
from .sensitivity.response import alias_directions, beam_response, beam_width, sidelobe_level
from .simulation import Burst, Source, dispersion_delays, simulate
from .tasks.calibrate import Calibrated, calibrate_recording
from .tasks.localize import Finding, localize_recording
from .tasks.run import run, tie
from .weights.baselines import baseline_weights_from_fft, fft_weights_from_baselines
from .weights.conversions import (
    baseline_counts,
    beams_from_visibilities,
    regrid,
    visibilities_from_beams,
)

__all__ = [
    "AntennaArray",
    "AntennaTable",
    "BackendUnavailable",
    "Beamformer",
    "Burst",
    "Calibrated",
    "Calibration",
    "Correlator",
    "DirectionTable",
    "Finding",
    "Flagger",
    "Instant",
    "Instrument",
    "LikelihoodMap",
    "Localization",
    "Losses",
    "Progress",
    "QuantizedBeams",
    "Recording",
    "Site",
    "Source",
    "StoredBeams",
    "Summary",
    "Tally",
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
    "calibrate",
    "calibrate_recording",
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
    "localize_recording",
    "open_recording",
    "plot_likelihood",
    "plot_localization",
    "plot_response",
    "plot_sky",
    "plot_waterfall",
    "pointed_weights",
    "quantize",
    "read_antennas",
    "read_beams",
    "read_directions",
    "read_gains",
    "regrid",
    "run",
    "sidelobe_level",
    "simulate",
    "sky_directions",
    "stacking_penalty",
    "tie",
    "visibilities_from_beams",
    "weights_covariance",
]
