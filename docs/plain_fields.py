"""For the reference: inspection would give a field's default the docstring of its type, such as that of float."""

import enum
from typing import Any

import griffe


class PlainFields(griffe.Extension):
    def on_attribute_instance(self, *, node: Any, attr: griffe.Attribute, **_: Any) -> None:
        if isinstance(node.obj, enum.Enum):
            attr.docstring = griffe.Docstring(getattr(node.obj, "message", "") or node.obj.name.lower(), parent=attr)
        elif "property" not in attr.labels:
            attr.docstring = None  # The class's own docstring describes its fields.
