"""The error of simulators that a caller may want to catch."""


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
