"""Tells mkdocstrings that an `Example` is a session, which it would take for quoted text."""

import griffe


class Sessions(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
