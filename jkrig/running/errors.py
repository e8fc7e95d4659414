"""The two errors of a study that a caller may want to catch."""


class SimulatorError(RuntimeError):
    """The simulator has given no usable result."""


class StorageError(OSError):
    """A study's directory or a model file cannot be used."""
