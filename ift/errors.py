"""The two ways in which a run can stop, one for each non-zero exit status."""


class InputError(ValueError):
    """The model, the data or a setting cannot be used. The message names the cause and the place."""


class InferenceError(RuntimeError):
    """The input was understood, but no posterior could be found."""
