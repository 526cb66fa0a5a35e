"""The two ways in which a job fails. A message names the cause and the remedy."""

from hpcbpx.printable import printable


class InputError(ValueError):
    """Bad usage or input. The command exits with status 2."""

    def __str__(self) -> str:
        """It quotes the user's names, and a Python program prints it in a traceback."""
        return printable(super().__str__())


class RunError(RuntimeError):
    """A valid job could not be finished. The command exits with status 1."""

    def __str__(self) -> str:
        """The first argument is the message. Any others are the tracebacks of workers that failed."""
        return "\n".join(map(str, self.args))
