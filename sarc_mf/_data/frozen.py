"""Copies of frozen records. `dataclasses.replace` is five times as slow, and took a tenth of a small solve."""

from typing import TYPE_CHECKING

__all__ = ["replace"]

if TYPE_CHECKING:  # So that the names and types of the changes are checked.
    from dataclasses import replace
else:

    def replace(old: object, /, **changes: object) -> object:
        """Cached properties are left behind."""
        new, values, fields = object.__new__(type(old)), old.__dict__, old.__dataclass_fields__
        kept = values if len(values) == len(fields) else {name: values[name] for name in fields}
        object.__setattr__(new, "__dict__", kept | changes)
        return new
