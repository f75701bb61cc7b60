"""Opens a flagger's back end. A GPU must first give the same mask as `numpy` on a test block."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from gpubeam.backends.choice import resolve, why_not
from gpubeam.backends.comparison import Mismatch
from gpubeam.backends.cpu.flagging.backend import HostFlagger
from gpubeam.backends.cpu.flagging.powers import sum_powers_by_numpy, sum_powers_natively
from gpubeam.backends.cpu.selfcheck import instruction_set
from gpubeam.backends.flagging.interface import FlagBackend, FlagPlan, Masks
from gpubeam.backends.flagging.rules import WINDOW
from gpubeam.backends.flagging.watch import Geometry, make_watch, raised
from gpubeam.backends.plan import Resources
from gpubeam.dtypes import AnyArray
from gpubeam.geometry.array import steering_vectors
from gpubeam.geometry.directions import directions_from_angles
from gpubeam.samples import AXES, Layout

# The test block's array is 4×5 antennas, half a wavelength apart.
TEST_GEOMETRY = Geometry(0.25 * np.indices((4, 5, 1)).reshape(3, -1).T, np.array([6e8]))
TEST_DIRECTIONS = directions_from_angles([120, 250], [60, 1])  # on the sky, and on the horizon
TEST_WINDOWS = 10


def open_flagger(name: str, plan: FlagPlan, resources: Resources) -> FlagBackend:
    """If "auto" finds a GPU that fails its check, the CPU takes over, with a warning."""
    chosen = resolve(name, resources.device)
    if chosen == "cuda":
        try:
            return _open_checked(plan, resources)
        except Mismatch as error:
            if name == "cuda":
                raise
            warnings.warn(f"the flagger uses the CPU: {error}", RuntimeWarning, stacklevel=5)
        chosen = "numpy" if why_not("native") else "native"
    if chosen == "numpy":
        return HostFlagger(plan, chosen, sum_powers_by_numpy)
    sum_powers = partial(sum_powers_natively, instruction_set=instruction_set())
    return HostFlagger(plan, chosen, sum_powers)


def _open_checked(plan: FlagPlan, resources: Resources) -> FlagBackend:
    from gpubeam.backends.cuda.flagging import CudaFlagger

    if resources.self_check:
        n_antennas = len(TEST_GEOMETRY.positions)
        layout = replace(plan.layout, axes=AXES, n_channels=1, n_antennas=n_antennas)
        _compare(CudaFlagger(replace(plan, layout=layout), resources))
    return CudaFlagger(plan, resources)


def _compare(backend: FlagBackend) -> None:
    layout = backend.plan.layout
    watch = make_watch(np.ones((1, layout.n_pol, layout.n_antennas), np.complex64), TEST_GEOMETRY)
    arguments = _make_test_block(layout), Masks(), None, None, watch, raised(TEST_DIRECTIONS)
    reference = HostFlagger(backend.plan, "numpy", sum_powers_by_numpy)
    n_wrong = np.count_nonzero(backend.process(*arguments) != reference.process(*arguments))
    if n_wrong:
        raise Mismatch(
            f"on a test block the flagger of {backend.name} differs from numpy in {n_wrong} "
            "samples; report what `gpubeam selftest` prints, or name another backend"
        )


def _make_test_block(layout: Layout) -> AnyArray:
    """Noise with a pulse from the sky, and one of each thing that must be masked."""
    generator = np.random.default_rng(0)

    def noise(*shape: int) -> AnyArray:
        return generator.standard_normal((*shape, 2)).view(complex)[..., 0]

    windows = noise(TEST_WINDOWS, WINDOW, 1, layout.n_pol, layout.n_antennas)
    from_sky, from_horizon = steering_vectors(*TEST_GEOMETRY, TEST_DIRECTIONS)[0]
    windows[0] += 2 * noise(WINDOW, 1, 1, 1) * from_sky
    windows[1] += 2 * noise(WINDOW, 1, 1, 1) * from_horizon
    windows[2] += 2  # a tone
    windows[3, ..., 7] *= 4  # a loud input
    values = windows.reshape(-1, *windows.shape[2:])
    block = layout.pack(values.conj() if layout.conjugate else values)
    block[4 * WINDOW : 5 * WINDOW, :, :, 3] = 0  # a lost packet
    block[6 * WINDOW] = 0  # a lost moment
    return block
