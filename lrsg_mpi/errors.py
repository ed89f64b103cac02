"""The exceptions that callers are meant to catch."""


class InputError(ValueError):
    """Bad input or environment. The message names the cause and the remedy."""


class Interrupted(Exception):
    """A signal stopped the solve after it had saved a checkpoint."""
