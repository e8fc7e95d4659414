"""Public objects are thin: each holds an inner object, on which the package works."""

from typing import Generic, TypeVar

Inner = TypeVar("Inner", covariant=True)


class Facade(Generic[Inner]):
    """The inner object's members have plain names, and yet are no promise to users."""

    _inner: Inner


def inner(facade: Facade[Inner]) -> Inner:
    return facade._inner  # noqa: SLF001 - the package's one way in
