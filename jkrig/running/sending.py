"""This module sends a simulator to a worker, and tells a failure to send from a worker's death.

A worker's death costs one run. A simulator that cannot be sent would fail every run, so it ends the
study. An error's text cannot tell the two apart, since it may quote any log.
"""

import pickle

from jaxtyping import PyTree

from jkrig.common.errors import SimulatorError


def unsendable(error: BaseException) -> SimulatorError:
    cause = f"{type(error).__name__}: {error}"
    return SimulatorError(f"the simulator cannot be sent to a worker: {cause}")


def pack(contents: object) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(contents)
    except Exception as error:
        raise unsendable(error) from error


def unpack(parcel: bytes) -> PyTree:
    try:
        return pickle.loads(parcel)
    except (Exception, SystemExit) as error:
        raise unsendable(error) from error


def is_from_pickling(error: BaseException, contents: object) -> bool:
    """Tell whether the error comes from an executor's own attempt to pickle the contents.

    Pickle raises errors of many types, so the attempt is repeated here for comparison.
    """
    if isinstance(error, pickle.PickleError):
        return True
    try:
        pickle.dumps(contents)
    except Exception as own:
        return type(own) is type(error)
    return False
