"""The errors and warnings that the package raises on purpose."""


class DataError(ValueError):
    """The data, the formula or a stored file cannot be used; the message names the cause."""


class DataWarning(UserWarning):
    """The fit went ahead, but something in the data limits what it can be trusted for."""


class ConvergenceWarning(UserWarning):
    """A run diverged or stopped short, so its numbers are not estimates."""
