"""The errors that users can mend. Each message names the cause and the way out."""


class DeconvError(ValueError):
    """Something is wrong with what the user gave. It is a `ValueError`, and its message names the way out."""


class InputError(DeconvError):
    """A `DeconvError`: one input cannot be restored; others may be (exit code 1)."""


class SettingsError(DeconvError):
    """A `DeconvError`: the usage or the settings are wrong, whatever the input (exit code 2)."""
