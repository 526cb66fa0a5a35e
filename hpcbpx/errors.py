"""The two ways in which a job fails. A message names the cause and the remedy."""


class InputError(ValueError):
    """Bad usage or input. The command exits with status 2."""


class RunError(RuntimeError):
    """A valid job could not be finished. The command exits with status 1."""
