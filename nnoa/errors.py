"""The exceptions that nnoa raises."""


class ModelError(ValueError):
    """A mistake in a model. The message names the variable, constraint or module."""
