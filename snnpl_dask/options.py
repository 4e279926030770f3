"""Sort a call's keywords into the option classes that own them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from snnpl_dask.errors import unknown_name


def names_of(*classes: Any) -> list[str]:
    return list(dict.fromkeys(field.name for cls in classes for field in fields(cls)))


def split_options(keywords: Mapping[str, Any], *classes: Any) -> list[Any]:
    """One instance of each dataclass. A keyword goes to every class that has it; None means the default."""
    known = names_of(*classes)
    for name in keywords:
        if name not in known:
            raise unknown_name("option", name, known)
    given = {name: value for name, value in keywords.items() if value is not None}
    return [cls(**{name: given[name] for name in names_of(cls) if name in given}) for cls in classes]
