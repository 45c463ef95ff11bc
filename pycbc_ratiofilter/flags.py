"""The spelling of command-line options."""


def option_name(attribute: str) -> str:
    """The name in a config file of the option that sets ``attribute``: ``snr-threshold``."""
    return attribute.replace("_", "-")


def flag(attribute: str) -> str:
    """The option that sets ``attribute``, as typed: ``--snr-threshold``."""
    return "--" + option_name(attribute)
