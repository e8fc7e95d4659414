"""The error of files that a caller may want to catch."""


class StorageError(OSError):
    """A study's directory or a model file cannot be used.

    Example:
        >>> np.savetxt("notes.txt", [1.0])
        >>> jkrig.load("notes.txt")
        Traceback (most recent call last):
        jkrig.storage.errors.StorageError: notes.txt is not a jkrig model file
    """
