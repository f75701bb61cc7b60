"""The values that named options take. They stand apart so that `--help` loads no SciPy."""

BACKENDS = ("cuda", "native", "numpy")
POLARIZATIONS = ("mean", "separate", "stokes")
PRECISIONS = ("single", "half")
FEEDS = ("linear", "circular")
WINDOW_NAMES = ("uniform", "half-sine", "hann", "hamming", "blackman")
WEIGHTINGS = ("auto", "noise", "equal")
CALIBRATION_METHODS = ("sources", "redundant")
