"""The failures that a command reports in one message, without a traceback."""


class RatioFilterError(Exception):
    """A failure that the user can act on. The message names the cause and the cure."""


class InputError(RatioFilterError, ValueError):
    """A file, option or argument that cannot be used."""
