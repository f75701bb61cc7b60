"""A set of gains with the verdict on them: how it is saved, read, and carried to other data."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.calibration.delays import alias_period, follow_delays
from gpubeam.calibration.matching import match_antennas, match_frequencies, nearest_channels
from gpubeam.calibration.within import DelayedGains, centred, find_fine_rows, split_rows, unwrapped
from gpubeam.checks import (
    MAX_TABLE_BYTES,
    as_complex,
    as_count,
    as_flag,
    as_frequencies,
    broadcast,
    check_limit,
)
from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.tables.arrays import load_array
from gpubeam.io.tables.gains import (
    GainTable,
    kind_of_gain_table,
    read_gain_table,
    write_gain_table,
)
from gpubeam.weights.channels import fine_frequencies, sampled_width, signed_width

_OTHER_FORMATS = (".npy", ".calfits", ".calh5", ".fits")
_VERDICTS = (
    "delays",
    "chi_square",
    "converged",
    "dead",
    "hot",
    "message",
    "doubts",
    "noise",
    "phase_error",
    "rival",
    "mjd",
    "phase_centre",
    "has_whole_delays",
)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Gains, and what is known of them. Believe a channel's gains only where `converged`."""

    gains: ComplexArray  # (channel, pol, antenna), to multiply the samples; zero for bad inputs
    delays: FloatArray  # (pol, antenna) s after the mean of the live inputs; NaN where unknown
    chi_square: FloatArray  # (channel, pol), for each degree of freedom
    converged: BoolArray  # (channel, pol): the model fits, and most inputs were kept
    dead: BoolArray  # (pol, antenna): left out, for no power or little of the sky
    hot: BoolArray  # (pol, antenna): left out, for far more noise than the others
    message: str
    frequencies: FloatArray | None = None  # (channel,) Hz; None for a plain array of gains
    antenna_names: list[str] | None = None
    doubts: list[str] = field(default_factory=list)  # why the model does not fit, and what to try
    # (channel, pol, antenna) each input's power after its gain, without that of the calibrators
    noise: FloatArray | None = None
    phase_error: FloatArray | None = None  # (channel, pol) radians rms, of each input
    # (channel, pol) the strongest thing that the listed sources leave, over the brightest of them
    rival: FloatArray | None = None
    mjd: float | None = None  # the middle of the data, if that is known
    # pyuvdata's files also number their antennas, and a table may use those numbers as names.
    _antenna_numbers: list[str] | None = field(default=None, repr=False)
    phase_centre: tuple[float, float] | None = None  # ICRS degrees, if the samples were phased
    # Whether `delays` were measured within the channels. If not, each is known only modulo one
    # over the channels' spacing.
    has_whole_delays: bool = False

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> ComplexArray:
        raise TypeError(
            "an engine takes an array of gains; give calibration.gains, or "
            "calibration.gains_for(frequencies, antenna_names)"
        )

    def gains_for(
        self,
        frequencies: ArrayLike,
        antenna_names: Sequence[str] | None = None,
        *,
        upchannelize: int = 1,
        channel_width: float | None = None,
        sample_time: float | None = None,
    ) -> ComplexArray:
        """The gains (channel, pol, antenna) for an engine with these channels and antennas.

        Antennas are matched by name if both sides have names, and otherwise in order. Between
        its own channels the gains are interpolated, with a warning.

        With a `Beamformer`'s `upchannelize`, `channel_width` and `sample_time`, there is a row for
        each of its fine channels. Those follow each input's delay, or a table that is finer.
        """
        n_fine = as_count("upchannelize", upchannelize)
        if n_fine == 1:
            return self.matched(frequencies, antenna_names).gains
        band = as_frequencies(frequencies)
        width = signed_width(band, channel_width)
        span = sampled_width(width, sample_time)
        offsets = fine_frequencies(np.zeros(1), n_fine, span)
        own = self.frequencies
        if self._has_rows_within(len(band)):
            gains = split_rows(self.gains, len(band), span).at(offsets, slice(None))
        elif own is not None and (rows := find_fine_rows(own, band, abs(width))):
            gains = rows.gains(self.matched(own, antenna_names).gains).at(offsets, slice(None))
        else:
            matched = self._with_trusted_delays().matched(band, antenna_names)
            gains = DelayedGains(matched.gains, matched._cables()).at(offsets, slice(None))
        return gains.reshape(-1, *gains.shape[2:])

    def _has_rows_within(self, n_channels: int) -> bool:
        """Whether this is a plain array with several rows for each of these channels."""
        n_rows = len(self.gains)
        return self.frequencies is None and n_rows > n_channels and n_rows % n_channels == 0

    def _trusted_delays(self) -> FloatArray:
        """`delays` as they most likely are; NaN where the gains' phases do not bear them out."""
        if self.has_whole_delays:
            return self.delays
        unknown = np.full(self.delays.shape, np.nan)
        if self.frequencies is None:
            return unknown
        is_borne_out = np.array(
            [
                follow_delays(self.frequencies, self.gains[:, pol], delays)
                for pol, delays in enumerate(self.delays)
            ]
        )
        if not is_borne_out.any():
            return unknown
        delays = np.where(is_borne_out[:, None], self.delays, np.nan)
        return unwrapped(delays, alias_period(self.frequencies))

    def _with_trusted_delays(self) -> "Calibration":
        """Settles the delays while all the channels from which they came are still at hand."""
        return replace(self, delays=self._trusted_delays(), has_whole_delays=True)

    def _cables(self) -> FloatArray:
        """(pol, antenna) s late; zero where that is not known, or the input has no gain.

        They are about the mean of the antennas that were measured in both polarizations. So an
        input that is dead, or is flagged later, moves neither polarization against the other.
        """
        delays = self._trusted_delays()
        is_known = np.isfinite(delays)
        in_both = is_known.all(axis=0)
        if in_both.any():
            delays = np.nan_to_num(delays - delays[:, in_both].mean(axis=1, keepdims=True))
        else:
            delays = centred(delays)
        return np.where(self.gains.any(axis=0), delays, 0)

    def matched(
        self, frequencies: ArrayLike, antenna_names: Sequence[str] | None = None
    ) -> "Calibration":
        """All of this calibration for other channels and antennas, by the rules of `gains_for`."""
        band = as_frequencies(frequencies)
        n_channels, _, n_antennas = self.gains.shape
        antennas: IntArray = np.arange(n_antennas)
        if self.frequencies is None:
            shape = (len(band), *self.gains.shape[1:])
            gains = broadcast("gains", self.gains, shape, "(channel, pol, antenna)")
            channels = np.arange(len(band)) % n_channels
        else:
            if antenna_names is not None:
                antennas = match_antennas(self._namings, n_antennas, list(antenna_names))
            own = self.gains[..., antennas] * (antennas >= 0)
            delays = self._trusted_delays()[:, antennas]
            known = delays if len(self.frequencies) > 1 else None
            gains = match_frequencies(own, self.frequencies, band, known)
            channels = nearest_channels(self.frequencies, band)
        # Channels that take the same gain share its error, which then does not average down.
        sharing = np.sqrt(np.bincount(channels)[channels])[:, None]
        return replace(
            self,
            gains=gains,
            frequencies=band,
            antenna_names=self.antenna_names if antenna_names is None else list(antenna_names),
            _antenna_numbers=self._antenna_numbers if antenna_names is None else None,
            delays=np.where(antennas < 0, np.nan, self.delays[:, antennas]),
            dead=self.dead[:, antennas] | (antennas < 0),
            hot=self.hot[:, antennas] & (antennas >= 0),
            chi_square=self.chi_square[channels],
            converged=self.converged[channels],
            noise=None
            if self.noise is None
            else self.noise[channels][..., antennas] * (gains != 0),
            phase_error=None if self.phase_error is None else self.phase_error[channels] * sharing,
            rival=None if self.rival is None else self.rival[channels],
        )

    @property
    def weights(self) -> FloatArray:
        """(channel, pol, antenna) factors on the gains, for the best signal-to-noise ratio.

        They go as one over each input's noise, and give every beam a noise of 1. They are a taper,
        so a window no longer has its shape. Where the noise is not known they are 1.
        """
        if self.noise is None:
            return np.ones(self.gains.shape)
        inverse = 1 / np.where(self.noise > 0, self.noise, np.inf)
        return np.asarray(inverse / np.sqrt(inverse.mean(axis=2, keepdims=True).clip(1e-300)))

    @property
    def _namings(self) -> list[list[str]]:
        return [names for names in (self.antenna_names, self._antenna_numbers) if names]

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Writes an HDF5 file of gains, which `read_gains` and the commands take.

        It gives the file's name, which is another only if some program took this one meanwhile.
        """
        if Path(path).suffix.lower() in _OTHER_FORMATS:
            message = f"{path} will hold gpubeam's own HDF5, whatever its suffix; name it .h5"
            warnings.warn(message, stacklevel=2)
        with Staging([Path(path)], [], as_flag("overwrite", overwrite)) as staging:
            return self._publish(staging)

    def _publish(self, staging: Staging) -> Path:
        """Writes the file of `save` to a name that has been checked already."""
        if self.frequencies is None:
            raise ValueError(
                "these gains do not know their frequencies; "
                "as a plain array they can be saved with numpy.save"
            )
        table = GainTable(
            gains=self.gains,
            frequencies=as_frequencies(self.frequencies),
            names=[] if self.antenna_names is None else [list(self.antenna_names)],
            verdicts={name: getattr(self, name) for name in _VERDICTS},
        )
        _check_sizes(table, "the calibration")
        write_gain_table(staging.paths[0], table)
        return staging.publish()[0]


def read_gains(path: str | os.PathLike[str], *, mjd: float | None = None) -> Calibration:
    """Reads gpubeam's own gains, pyuvdata's calfits or calh5, or an array in .npy or HDF5.

    Only gpubeam's own files hold delays and χ²; for the others these are NaN. Of several times in
    a file it takes the nearest to `mjd`, or else the first.
    """
    path = Path(path)
    kind = kind_of_gain_table(path)
    if kind is None:
        return plain_gains(load_array(path, "gains"), str(path))
    table = read_gain_table(path, kind, mjd)
    _check_sizes(table, str(path))
    verdicts = table.verdicts or _verdicts_by_zeros(table.gains, f"read from a {kind} file")
    return Calibration(
        gains=table.gains,
        frequencies=table.frequencies,
        antenna_names=table.names[0] if table.names else None,
        _antenna_numbers=table.names[1] if len(table.names) > 1 else None,
        **verdicts,
    )


def plain_gains(gains: ArrayLike, name: str) -> Calibration:
    """A copy of some gains that broadcast to (channel, pol, antenna)."""
    check_limit(f"{name}: the gains' size in bytes", 8 * getattr(gains, "size", 0), MAX_TABLE_BYTES)
    values = as_complex("gains", gains)
    if values.ndim > 3:
        raise ValueError(f"{name} must broadcast to (channel, pol, antenna), got {values.shape}")
    values = np.array(values, ndmin=3, copy=None)
    return Calibration(values, **_verdicts_by_zeros(values, "a plain array of gains"))


def _verdicts_by_zeros(gains: ComplexArray, message: str) -> dict[str, Any]:
    """All that gains tell by themselves: where they are zero, there was no solution."""
    n_channels, n_pol, n_antennas = gains.shape
    return {
        "delays": np.full((n_pol, n_antennas), np.nan),
        "chi_square": np.full((n_channels, n_pol), np.nan),
        "converged": gains.any(axis=2),
        "dead": ~gains.any(axis=0),
        "hot": np.zeros((n_pol, n_antennas), bool),
        "message": message,
    }


def _check_sizes(table: GainTable, name: str) -> None:
    shape = np.shape(table.gains)
    if len(shape) != 3 or np.shape(table.frequencies) != shape[:1]:
        raise ValueError(
            f"{name} has {np.size(table.frequencies):,} frequencies, and gains of shape "
            f"(channel, pol, antenna) = {shape}"
        )
    for field_name, wanted in (
        ("noise", shape),
        ("phase_error", shape[:2]),
        ("converged", shape[:2]),
    ):
        values = table.verdicts.get(field_name)
        if values is not None and np.shape(values) != wanted:
            raise ValueError(
                f"{name}: {field_name} must have shape {wanted}, got {np.shape(values)}"
            )
    for names in table.names:
        if len(names) != shape[2]:
            raise ValueError(f"{name} has {len(names):,} names for {shape[2]:,} antennas")
