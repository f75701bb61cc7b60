"""The flagger's thresholds. docs/method.md explains the rules that they belong to.

Every name in capitals here is also a macro of kernels/cuda/flagging.cu, so each has one definition.
"""

import math

# Lost samples.
# Each input is probed this often, for so many zero bytes in a row. A run of 127 cannot be missed.
PROBE_STEP = 120
PROBE_LENGTH = 8
SHORTEST_RUN = 97  # samples, for it to count as a lost packet
MAX_CHANCE = 1e-9  # that zeros which count as lost are noise

# Windows that stand out.
WINDOW = 256  # samples that are judged together
MIN_SAMPLES = 16  # in a window, for it to be judged
N_REMEMBERED = 64  # windows before a block. With the block's own, they give each input's level.
# Integer samples with a mean power under 1 / this are nearly all zero, and their input is left out.
WEAKEST_ONE_IN = 10
# Real inputs share the sky and the electronics, so more of them do not average down any further.
MOST_INDEPENDENT = 64
THRESHOLD = 5.0  # σ
SMALLEST_RISE = 0.1  # of the power, below which it may be the sky or the receivers
# An input's ceiling is this percentile of its recent powers, so an unsteady input has a high one.
CEILING_PERCENTILE = 90
LOUD_INPUT = 6.0  # times its ceiling, beyond what all inputs rise. 4-bit samples can reach that.
KURTOSIS_SKEWNESS = 10.0  # of the estimate from n samples, times √n
FEWEST_FOR_SCATTER = 4  # windows
SIGMA_PER_DEVIATION = 1.4826  # a Gaussian's σ over its median absolute deviation

# The kurtosis of noise is tabulated by the leading bits of its power in float32. They step through
# each factor of two in 256 even steps.
POWER_SHIFT = 15
FIRST_POWER_KEY = (127 - 4) << 8  # the leading bits of 2⁻⁴
N_POWER_KEYS = 20 << 8  # up to 2¹⁶

# Windows that may hold a burst.
N_SPREAD = 32  # antennas, or up to twice that, spread over the array, on which a wave is sought
N_ITERATIONS = 64  # of the power method, which finds the strongest wave
NOISE_MARGIN = 1.15  # over the largest eigenvalue that noise gives
COHERENT_SHARE = 0.5  # of a window's rise, that one wave must explain
FEWEST_SHARING = 0.4  # of the other antennas, that must see the wave beside the loudest one
# What a burst as bright as the noise at each antenna does to a window, at most.
BURST_RISE = 1.2
BURST_KURTOSIS = 0.3

# Bright pulses, which are kept only if they come from the sky.
N_CORE = 32  # antennas near the centre, whose wide beam needs few trial directions
HORIZON = math.cos(math.radians(8))  # A direction whose cosines are longer is on the horizon.
# A plane wave must reach a coherence in this range, which allows phase errors of 0.7 to 0.3 rad.
LEAST_COHERENCE = 0.6
MOST_COHERENCE = 0.9
CHANCE = 0.01  # that random phases pass for a plane wave
SAME_FIT = 0.1  # Coherences that differ by less are equally good.
SHARPNESS = 30.0  # the log likelihood that a unit of coherence is worth
CLEAR_ODDS = 3.0  # for the horizon against the sky, or the other way
# A wavefront is curved if a curve fits so many times better than a plane, and it has so many
# radians rms.
CURVE_GAIN = 2.0
LEAST_CURVE = 0.15
FEWEST_FOR_CURVE = 16  # antennas
PLANE_TERMS = 3  # 1, x and y
CURVE_TERMS = 6  # and x², xy and y²


def count_windows(n_times: int) -> int:
    """The last window takes all that is left: from half a window to one and a half."""
    return max(1, (n_times + WINDOW // 2) // WINDOW)
