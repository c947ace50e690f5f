"""Expected failures. Each carries one message with cause and remedy, and an exit status."""


class McgmsError(Exception):
    """A failure that is reported as a message, without a traceback."""

    exit_status = 1


class InputError(McgmsError, ValueError):
    """The case, one of its files or an argument is wrong."""

    exit_status = 2


class SolverError(McgmsError, RuntimeError):
    """A solver has not converged."""


class OutputError(McgmsError):
    """A result could not be written."""
