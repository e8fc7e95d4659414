"""Public objects are thin: each holds an inner object, on which the package works."""

from typing import Generic, TypeVar

Inner = TypeVar("Inner", covariant=True)


class Facade(Generic[Inner]):
    """A `Facade` hides an inner object, whose members have plain names but are not public API."""

    _inner: Inner


def inner(facade: Facade[Inner]) -> Inner:
    return facade._inner  # noqa: SLF001 - the package's one way in
