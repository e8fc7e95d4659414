"""This module defines the two errors that a caller may want to catch."""


class StorageError(OSError):
    """A study's directory or a model file cannot be used.

    Example:
        >>> np.savetxt("notes.txt", [1.0])
        >>> jkrig.load("notes.txt")
        Traceback (most recent call last):
        jkrig.common.errors.StorageError: notes.txt is not a jkrig model file
    """


class SimulatorError(RuntimeError):
    """The simulator has given no usable result.

    Example:
        >>> problem = jkrig.Problem(lambda p: 1 / 0, design={"a": (0, 1)})
        >>> try:
        ...     jkrig.minimize(problem, "loss")
        ... except jkrig.SimulatorError as error:
        ...     print("ZeroDivisionError" in str(error))
        True
    """
