"""How far the Earth has turned and where its pole is, from the IERS tables that astropy installs.

astropy takes most of a second to parse both tables whole. Directions need only four columns.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

# Where the MJD, the pole's x and y, and UT1 - UTC are in each table.
_FINAL_COLUMNS = (4, 5, 6, 7)
_RAPID_FIELDS = (slice(7, 15), slice(18, 27), slice(37, 46), slice(58, 68))


def earth_orientation() -> AbstractContextManager[Any]:
    """Within it astropy uses `installed_table`, unless the program has given it another."""
    from astropy.utils.iers import earth_orientation_table

    # The public `get` would parse the default tables to answer.
    if getattr(earth_orientation_table, "_value", "unknown") is not None:
        return nullcontext()
    context: AbstractContextManager[Any] = earth_orientation_table.set(installed_table())
    return context


@cache
def installed_table() -> Any:
    """The final values (IERS-B), and after them the rapid and the predicted ones (IERS-A)."""
    from astropy.utils import iers

    final = np.loadtxt(iers.IERS_B_FILE, usecols=_FINAL_COLUMNS, encoding="utf-8")
    lines = Path(iers.IERS_A_FILE).read_text("utf-8").splitlines()
    later = [line for line in lines if float(line[_RAPID_FIELDS[0]]) > final[-1, 0]]
    rapid = [[line[field].strip() for field in _RAPID_FIELDS] for line in later]
    # The last rows have only a date.
    known = np.array([row for row in rapid if all(row)], float).reshape(-1, 4)
    return iers.IERS(
        np.vstack([final, known]),
        names=["MJD", "PM_x", "PM_y", "UT1_UTC"],
        units=["d", "arcsec", "arcsec", "s"],
    )
