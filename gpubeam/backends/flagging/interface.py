"""The interface between a `Flagger` and its back end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpubeam.backends.flagging import rules
from gpubeam.backends.flagging.watch import Watch
from gpubeam.checks import as_host, check_mask
from gpubeam.dtypes import FloatArray
from gpubeam.samples import Layout


def tabulated_powers() -> FloatArray:
    """The powers at which a `FlagPlan` gives the kurtosis: the middle of each step."""
    keys = rules.FIRST_POWER_KEY + np.arange(rules.N_POWER_KEYS, dtype=np.uint32)
    half_a_step = 1 << (rules.POWER_SHIFT - 1)
    return (keys << rules.POWER_SHIFT | half_a_step).view(np.float32)


@dataclass(frozen=True, eq=False)
class FlagPlan:
    layout: Layout
    # Float32 (tabulated power, 2): the lowest and the highest kurtosis that noise can have.
    kurtosis_of_noise: FloatArray


class Masks(NamedTuple):
    """The (time, channel) arguments of `Flagger.process`. Each may be None."""

    mask: Any = None
    spare: Any = None
    search: Any = None


def check_host_masks(masks: Masks, n_times: int, n_channels: int) -> Masks:
    """As NumPy arrays."""
    checked = {}
    for name, given in masks._asdict().items():
        if given is not None:
            checked[name] = as_host(name, given)
            check_mask(checked[name], n_times, n_channels)
    return Masks(**checked)


@dataclass(frozen=True, eq=False)
class RecentWindows:
    """What a flagger remembers, in host memory. Window number w is in slot w % N_REMEMBERED.

    The values are float32, and NaN where there was nothing to measure.
    """

    n_seen: int  # windows
    powers: FloatArray  # (channel, slot, pol × antenna)
    trends: FloatArray  # (channel, slot, 2): the rise, and the kurtosis less that of noise


class FlagBackend(ABC):
    """One stream of blocks. A back end is used by one thread at a time."""

    name: str

    def __init__(self, plan: FlagPlan) -> None:
        self.plan = plan
        self.n_seen = 0  # windows

    @abstractmethod
    def process(
        self,
        voltages: Any,
        masks: Masks,
        out: Any,
        stream: Any,
        watch: Watch,
        beams: FloatArray | None,
    ) -> Any:
        """Checks a block and gives its mask. `beams` is (beam, 3), or None for the whole sky."""

    @abstractmethod
    def save(self) -> RecentWindows: ...

    @abstractmethod
    def restore(self, history: RecentWindows) -> None: ...

    def stage_watch(self, watch: Watch) -> None:  # noqa: B027
        """Hears of new gains before any block uses them. Safe from any thread."""

    def stage_beams(self, beams: FloatArray | None) -> None:  # noqa: B027
        """Likewise of new directions."""
