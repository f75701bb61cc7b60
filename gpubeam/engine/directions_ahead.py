"""An engine's `set_directions` in two halves, so that the slow one can be done beforehand."""

from collections.abc import Callable
from functools import partial

from gpubeam.dtypes import FloatArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.engine.tied import TiedArrayBeamformer


def prepare_directions(
    engine: Beamformer | TiedArrayBeamformer, directions: FloatArray
) -> Callable[[], None]:
    """Works out the weights on any thread, and gives a function that makes the engine use them.

    A GPU's back end keeps one set of weights ready for upload. So prepare the next only after a
    block has used the last, or that block does a part of the work again.
    """
    if isinstance(engine, Beamformer):
        pointing = engine._point(directions, engine._backend.has_nufft)
        engine._backend.stage_weights(pointing.shaping)
        return partial(setattr, engine, "_pointing", pointing)
    steering = engine._steer(directions)
    engine._backend.stage_weights(steering)
    return partial(setattr, engine, "_steering", steering)
