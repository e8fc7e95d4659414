"""This folder draws what `.plot()` shows. Importing it registers the pictures."""

import inspect

from jaxtyping import PyTree

from jkrig.common.display import Displayed, draw


@draw.register
def _(subject: Displayed, **options: object) -> PyTree:
    from jkrig.plots.pictures import (
        picture_of,  # It is imported late, as matplotlib is slow.
    )

    _, *known = inspect.signature(picture := picture_of(subject)).parameters
    if stray := [name for name in options if name not in known]:
        raise TypeError(f"this plot has no option {stray[0]!r}; it takes {known}")
    return picture(subject, **options)
