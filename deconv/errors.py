"""The errors that users can mend. Each message names the cause and the way out."""


class DeconvError(ValueError):
    """Something is wrong with what the user gave."""


class InputError(DeconvError):
    """One input cannot be restored; others may be (exit code 1)."""


class SettingsError(DeconvError):
    """The usage or the settings are wrong, whatever the input (exit code 2)."""
