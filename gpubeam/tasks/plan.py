"""What a configuration gives and needs, before any data are processed."""

from dataclasses import dataclass, replace

from gpubeam.backends.choice import why_not
from gpubeam.backends.cuda.chain_sizes import specialize_chain
from gpubeam.backends.cuda.nufft_sizes import MOST_SHARED_BYTES
from gpubeam.backends.cuda.specialization import describe_general_path
from gpubeam.dtypes import FloatArray, Shape
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.instruments import instrument
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Contents, Header, make_recording
from gpubeam.names import option
from gpubeam.pipeline.beams import BeamStage, load_window, smallest_share
from gpubeam.pipeline.inputs import Input, load_antennas, open_input
from gpubeam.pipeline.phase_centre import find_phase_centre
from gpubeam.pipeline.settings import (
    ArraySettings,
    Corrections,
    InputSettings,
    MachineSettings,
    PlanSettings,
    warn_of_given,
)
from gpubeam.samples import AXES, Layout
from gpubeam.sensitivity.response import alias_directions, beam_width, sidelobe_level

_BAND = ("sample_format", "n_channels", "n_pol", "first_frequency", "channel_width", "sample_time")


@dataclass(frozen=True, eq=False)
class BeamShape:
    frequency: float  # Hz
    widths: FloatArray  # east and north, in direction cosine
    n_aliases: int  # of the zenith


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    array: AntennaArray
    fft_shape: Shape
    row_shape: Shape
    products: tuple[str, ...]
    time_step: float  # s
    beams: list[BeamShape]  # at the two ends of the band; none if there is only one cell
    sidelobe_level: float | None  # dB
    position_loss: float  # from the antennas' distances to their cells
    why_general: str | None  # the reason that a GPU takes the general path, and its cost
    is_chained: bool  # whether a GPU upchannelizes contiguous blocks without storing the result
    regridding: str
    regridding_error: float
    smearing_loss: float
    memory: dict[str, int]  # bytes, by what they hold
    sample_format: str
    input_rate: float  # bytes a second
    output_rate: float
    duration: float | None  # s, of the recording if there is one
    pointing_seconds: float | None  # for which one pointing serves, if sources are followed
    phase_centre: str | None
    how_delayed: str | None  # if true delays are applied
    delay_loss: float  # that remains
    delay_cure: str


def forecast(settings: PlanSettings) -> Forecast:
    """The band is that of the recording, or else of the preset, unless the settings state it."""
    beams = settings.beams
    description = settings.description
    has_table = beams.directions is not None
    if settings.recording is None:
        source = _imagined_input(settings.array, description, has_table)
        centre = find_phase_centre(settings.phase_centre, source.recording, source.antennas.site)
        source = replace(source, phase_centre=centre)
    else:
        corrections = Corrections(phase_centre=settings.phase_centre)
        given = InputSettings(settings.recording, settings.array, description, corrections)
        source = open_input(given, has_other_tables=has_table)
    band, n_channels = source.recording, source.recording.layout.n_channels
    # An engine for the last few channels checks the options, and everything scales from it.
    # The native back end chooses its regridding as a GPU does, and needs none.
    n_few = smallest_share(n_channels, beams)
    machine = MachineSettings(backend="native" if why_not("native") is None else "numpy")
    stage = BeamStage(source, beams, machine, slice(n_channels - n_few, n_channels))
    if settings.recording is not None and stage.pointing_interval is None:
        warn_of_given(description, "this plan is the same at any time", "start_mjd", "sync_time")
    engine, time_step = stage.engine, stage.samples_per_row * band.sample_time

    antennas, is_resolved = source.antennas.array, max(source.antennas.array.shape) > 1
    window, taper = load_window("window", beams.window), load_window("taper", beams.taper)
    shapes = [
        BeamShape(
            frequency,
            beam_width(antennas, frequency, window=window, taper=taper),
            len(alias_directions(antennas, frequency, [0, 0])),
        )
        for frequency in sorted({band.frequencies.min(), band.frequencies.max()})
        if is_resolved
    ]
    is_off_lattice = antennas.residuals.any() and bool(engine.fft_shape)
    return Forecast(
        array=antennas,
        fft_shape=engine.fft_shape,
        row_shape=stage.row_shape,
        products=engine.products,
        time_step=time_step,
        beams=shapes,
        sidelobe_level=sidelobe_level(antennas, window=window, taper=taper) if shapes else None,
        position_loss=antennas.position_loss(band.frequencies.max()) if is_off_lattice else 0.0,
        why_general=describe_general_path(engine._plan) if engine.fft_shape else None,
        is_chained=specialize_chain(engine._plan, MOST_SHARED_BYTES) is not None,
        regridding=engine.regridding,
        regridding_error=engine.regridding_error,
        smearing_loss=engine.smearing_loss,
        memory={name: size * n_channels // n_few for name, size in engine._memory().items()},
        sample_format=band.layout.sample_format,
        input_rate=band.layout.sample_bytes / band.sample_time,
        output_rate=stage.row_bytes / time_step,
        pointing_seconds=stage.pointing_interval,
        phase_centre=None if source.phase_centre is None else source.phase_centre.describe(),
        how_delayed=stage.how_delayed,
        delay_loss=stage.delay_loss,
        delay_cure=stage.delay_cure,
        duration=band.n_samples * band.sample_time if band.n_samples else None,
    )


def _imagined_input(settings: ArraySettings, stated: Description, has_table: bool) -> Input:
    antennas = load_antennas(settings, has_other_tables=has_table)
    warn_of_given(stated, "no recording is given", but=_BAND)
    stated, n_channels, n_pol = stated.checked(), None, 2
    if settings.instrument is not None:
        preset = instrument(settings.instrument)
        n_channels, n_pol = len(preset.frequencies), preset.n_pol
        first, second = preset.frequencies[:2]
        stated = replace(
            stated,
            first_frequency=stated.first_frequency or first,
            channel_width=stated.channel_width or second - first,
        )
    n_channels = stated.n_channels or n_channels
    if n_channels is None:
        raise ValueError(f"the plan has no band; give {option('n_channels')}, or a recording")
    sample_format = stated.sample_format or "offset4-real-high"
    layout = Layout(
        sample_format, AXES, n_channels, stated.n_pol or n_pol, antennas.array.n_antennas
    )
    nothing = Contents((), layout, Header(), None, lambda *_: iter(()))
    band = make_recording("the plan", "binary", nothing, stated)
    return Input(antennas, band, encoding=settings.encoding)
