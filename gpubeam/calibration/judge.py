"""Fails the solutions whose model does not fit, and says why and what to try."""

import numpy as np

from gpubeam.calibration import verdict
from gpubeam.calibration.delays import FEWEST_CHANNELS, FOLLOWS, find_intruders, fit_delays
from gpubeam.calibration.fitting import GainFit
from gpubeam.dtypes import BoolArray, FloatArray
from gpubeam.names import option

# Of the usual agreement with the delays. Clean channels have over 0.85, and those that follow a
# transmitter under 0.02.
LEAST_AGREEMENT = 0.5
MOST_LISTED = 3


class Judge:
    """Holds a verdict on each (channel, pol). A solution keeps the first fault that is found."""

    def __init__(
        self, frequencies: FloatArray, n_samples: FloatArray, is_useless: BoolArray
    ) -> None:
        self._frequencies = frequencies
        self._n_samples = n_samples
        self._is_useless = is_useless
        self._is_wrong = np.zeros_like(is_useless)
        self._faults: list[str] = []
        self.is_good = np.ones_like(is_useless)
        self.doubts: list[str] = []

    def fail(self, fault: str, where: BoolArray, *, is_usable: bool = False) -> BoolArray:
        """Gives the solutions that were good until now, and have this fault.

        Their gains become zero, unless they are usable all the same.
        """
        failed = self.is_good & where
        if failed.any():
            self._faults.append(f"in {failed.sum():,} {fault}")
        self.is_good &= ~failed
        if not is_usable:
            self._is_wrong |= failed
        return failed

    def keeps_gains(self) -> BoolArray:
        """Wrong gains become zero. If there are no others, the best fit is left to be looked at."""
        return ~self._is_wrong if self.is_good.any() else ~self._is_useless

    def find_dropped(self, has_few_inputs: BoolArray) -> None:
        """Channels without data are common at the edges of a band, so only most raise a doubt."""
        failed = self.fail("most inputs were dropped", has_few_inputs)
        if (failed.mean(axis=0) > 0.5).any():
            self.doubts.append(
                f"Most inputs do not see the sources {self._where(failed)}. If they are not dead, "
                f"check {option('axes')}, and whether something brighter is in view."
            )

    def find_conjugated(self) -> None:
        self.fail("the sky is mirrored", self.is_good)
        self.doubts.append(
            "The sources fit far better if the samples are conjugated. Change "
            f"{option('conjugate')}, or the order of the nibbles in {option('sample_format')}."
        )

    def weigh_rivals(self, fit: GainFit, rivals: FloatArray) -> None:
        """`rivals` (channel, pol) is the strongest unlisted thing, over the brightest source."""
        is_pulled = verdict.pull(fit, self._n_samples) > verdict.LARGEST_PULL
        failed = self.fail("the sources do not fit", (rivals > verdict.LARGEST_RIVAL) | is_pulled)
        if failed.any():
            self.doubts.append(
                f"The listed sources do not explain the data {self._where(failed)}: something "
                f"{np.median(rivals[failed]):.2g} times as bright as the brightest is left, and "
                "the gains may follow either. List every bright source, and check the antennas' "
                f"order and positions, {option('axes')} and {option('conjugate')}."
            )

    def weigh_redundancy(self, fit: GainFit) -> None:
        misfits = verdict.misfit(fit, self._n_samples)
        failed = self.fail("equal baselines disagree", misfits > verdict.LARGEST_DISAGREEMENT)
        if failed.any():
            self.doubts.append(
                f"Equal baselines disagree {self._where(failed)}, by "
                f"{np.median(misfits[failed]):.2g} of what they share. Check the antennas' order "
                f"and positions, and {option('axes')}; or something is close to the array."
            )

    def name_confused(self, confused: list[int], names: list[str] | None) -> None:
        """`confused` has the numbers of the sources that the data cannot tell apart."""
        if not confused or not self.fail("the source is not known", self.is_good).any():
            return
        listed = [(names and names[number]) or f"row {number + 1}" for number in confused]
        self.doubts.append(
            f"The data cannot tell whether the brightest source is {' or '.join(listed)}, and each "
            f"points the beams elsewhere. List in {option('sources')} only what is in view. If all "
            "are, check the antennas' order and positions."
        )

    def compare_channels(
        self, fit: GainFit, live: BoolArray, *, has_sources: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Fits the delays (pol, antenna), and fails the channels that do not follow them.

        It also gives the phase (channel, pol) that all inputs have in common.
        """
        delays = np.full(live.shape[1:], np.nan)
        phases = np.zeros(live.shape[:2])
        expected = np.exp(-(verdict.phase_errors(fit, self._n_samples) ** 2))
        is_odd = np.zeros_like(self.is_good)
        is_ragged = False
        is_used = self.keeps_gains()
        for pol in np.flatnonzero(is_used.any(axis=0)):
            used = is_used[:, pol]
            responses = fit.responses[:, pol] * live[:, pol] * used[:, None]
            can_compare = has_sources and used.sum() >= FEWEST_CHANNELS
            found = fit_delays(self._frequencies, responses)
            if can_compare and (found.agreement[used] <= FOLLOWS).any():
                intruders = find_intruders(self._frequencies, responses)
                if intruders.any():
                    found = fit_delays(self._frequencies, responses, ~intruders)
            if can_compare:
                agreement = found.agreement / expected[:, pol].clip(1e-30)
                usual = np.median(agreement[used])
                if usual < LEAST_AGREEMENT:
                    is_ragged = True
                else:
                    is_odd[:, pol] = used & (agreement < LEAST_AGREEMENT * min(usual, 1))
            if is_odd[:, pol].any():
                found = fit_delays(self._frequencies, responses * ~is_odd[:, pol, None])
            phases[:, pol] = found.common
            delays[pol] = found.delays if has_sources else np.nan

        failed = self.fail("the gains disagree with the other channels", is_odd)
        if failed.any():
            self.doubts.append(
                f"The gains {self._where(failed)} do not follow the delays of the other channels, "
                "as happens when a transmitter outshines the sources. They are left out."
            )
        if is_ragged and self.is_good.any():
            self.doubts.append(
                "The channels' phases follow no delays. Unless the receivers give each channel "
                "phases of its own, the channels have followed different signals. Check these "
                "gains on another source."
            )
        return delays, phases

    def describe(self, *, has_sources: bool, n_noisy: int) -> str:
        """One line on all the solutions. `n_noisy` counts the weak inputs that were kept."""
        clauses = [f"{self.is_good.sum():,} of {self.is_good.size:,} solutions are good"]
        clauses += self._faults
        if n_noisy and self.is_good.any():
            clauses.append(f"{n_noisy:,} noisy inputs are kept, so beams need the weights")
        if not has_sources:
            clauses.append("with no sources, where the beams point is arbitrary in each channel")
        return "; ".join(clauses)

    def _where(self, failed: BoolArray) -> str:
        band = self._frequencies[failed.any(axis=1)] / 1e6
        if len(band) > MOST_LISTED:
            return f"in {len(band):,} channels from {band.min():.6g} to {band.max():.6g} MHz"
        return f"at {', '.join(f'{frequency:.6g}' for frequency in band)} MHz"
