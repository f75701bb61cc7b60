"""What the text headers of GUPPI RAW and PSRDADA say of the feeds and of a phase centre."""

import warnings
from typing import NamedTuple

from gpubeam.io.recordings.cards import Cards
from gpubeam.io.tables.angles import read_angle

# Arrays whose F-engines follow the dishes' pointing. A position in any other header may be that
# of a drift scan, and says nothing of the samples.
_PHASING_TELESCOPES = ("ATA", "COSMIC", "VLA", "MEERKAT", "MKT")


class HintOfPhasing(NamedTuple):
    reason: str  # It follows the recording's name in a sentence.
    ra_dec: tuple[float, float] | None  # degrees


def read_feeds(cards: Cards) -> str | None:
    """GUPPI RAW has FD_POLN, and PSRDADA has BASIS."""
    said = cards.word("FD_POLN") or cards.word("BASIS")
    if said.startswith("CIRC"):
        return "circular"
    return "linear" if said.startswith("LIN") else None


def read_phase_centre(cards: Cards) -> tuple[float, float] | None:
    """In degrees, if the header states one."""
    centre = _read_position(cards, "RA_PHAS", "DEC_PHAS", "h")
    if centre is None and cards.values.get("RA_PHAS"):
        warnings.warn(
            f"{cards.path}: RA_PHAS and DEC_PHAS are no position in hours and degrees, so the "
            "phase centre is unknown",
            stacklevel=2,
        )
    return centre


def read_hint_of_phasing(cards: Cards) -> HintOfPhasing | None:
    telescope = cards.word("TELESCOP") or cards.word("TELESCOPE")
    if telescope not in _PHASING_TELESCOPES:
        return None
    # A plain number is in hours in the first pair, and in degrees in the second.
    pointing = _read_position(cards, "RA_STR", "DEC_STR", "h")
    pointing = pointing or _read_position(cards, "RA", "DEC", None)
    return HintOfPhasing(f"is from {telescope}, whose F-engines follow a phase centre", pointing)


def _read_position(
    cards: Cards, ra_key: str, dec_key: str, ra_unit: str | None
) -> tuple[float, float] | None:
    try:
        ra = read_angle(cards.values.get(ra_key, ""), ra_unit, is_right_ascension=True)
        dec = read_angle(cards.values.get(dec_key, ""), None, is_right_ascension=False)
    except ValueError:
        return None
    return ra % 360, dec
