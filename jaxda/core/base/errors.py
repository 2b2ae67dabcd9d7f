"""The exceptions and warnings of jaxda."""


class DivergenceError(RuntimeError):
    """A run went non-finite.

    Attributes:
        cycle: The row of the observations, counted from 0, at which it first did.
    """

    def __init__(self, message: str, cycle: int | None = None) -> None:
        super().__init__(message)
        self.cycle = cycle


class ConvergenceWarning(UserWarning):
    """An iteration stopped at its limit, short of its tolerance."""
