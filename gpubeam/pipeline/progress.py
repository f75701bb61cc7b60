"""How a job tells its caller how it goes."""


class Progress:
    """Hears how a job goes. This one says nothing; the command line has its own."""

    def start(self, n_samples: int | None) -> None:
        """The work begins. A stream's length is None."""

    def advance(self, n_samples: int) -> None:
        """This many more samples are done."""

    def expect_large_output(self, growth: float, n_bytes: float | None) -> None:
        """The output will be `growth` times as large as the input."""
