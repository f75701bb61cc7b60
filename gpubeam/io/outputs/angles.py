"""Angles as the headers of search formats write them."""


def sexagesimal(degrees: float, decimals: int) -> tuple[str, int, int, float]:
    """The sign, and whole units, minutes and seconds, rounded so that no 60 appears."""
    scale = 10**decimals
    minutes, seconds = divmod(round(abs(degrees) * 3600 * scale), 60 * scale)
    return "-" if degrees < 0 else "+", minutes // 60, minutes % 60, seconds / scale
