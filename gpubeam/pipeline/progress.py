"""How a job tells its caller how it goes."""

from dataclasses import dataclass


@dataclass
class Tally:
    """What a job has done so far. Samples are counted over all channels, but not over inputs."""

    seconds: float = 0.0  # of data
    n_samples: int = 0
    n_masked: int = 0  # for any reason, the next two included
    n_flagged: int = 0
    n_dropped: int = 0  # since the engine fell behind a live stream
    n_missing: float = 0.0  # the shares of the antennas that did not arrive, summed over samples

    def share(self, count: float) -> float:
        return count / max(1, self.n_samples)

    def add(self, other: "Tally") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)


class Progress:
    """Hears how a job goes. This one says nothing; the command line has its own."""

    def start(self, total: int | None, what: str = "beamforming") -> None:
        """Some work begins. A stream's length is None."""

    def advance(self, amount: int, tally: Tally | None = None) -> None:
        """This much more of the total is done."""

    def tell(self, news: str) -> None:
        """Something has happened that is no fault, such as a new file of gains."""

    def expect_large_output(self, growth: float, n_bytes: float | None) -> None:
        """The output will be `growth` times as large as the input."""
