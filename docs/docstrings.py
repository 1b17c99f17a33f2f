"""Give the reference the docstrings as they are after import, with shared passages filled in."""

import inspect
from typing import Any

import griffe


class AssembledDocstrings(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None or obj.is_attribute:
            return
        if "{" in obj.docstring.value or obj.name == "fit":
            obj.docstring.value = inspect.getdoc(griffe.dynamic_import(obj.path)) or ""
