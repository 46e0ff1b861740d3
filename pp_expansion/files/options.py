"""The options that settle what a file leaves open."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pp_expansion.core.errors import Faults


@dataclass(frozen=True)
class Options:
    """How to read one file. None leaves it to the file's content."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    elements_by: str | None = None
    dayfirst: bool | None = None
    toml_section: str | None = None
    """Where a study sets these options; None if they are arguments of a function."""

    def __post_init__(self) -> None:
        faults = Faults()
        where = f"study.toml [{self.toml_section}]" if self.toml_section else "options"
        choices: dict[str, tuple[Any, ...]] = {
            "decimal": (".", ","),
            "elements_by": ("index", "name"),
            "dayfirst": (True, False),
        }
        for name, (one, other) in choices.items():
            if getattr(self, name) not in (None, one, other):
                faults.add(where, None, f"{name} must be {one!r} or {other!r}, not {getattr(self, name)!r}.")
        if self.sheet is not None and not isinstance(self.sheet, str):
            faults.add(where, None, f"sheet must be the name of a sheet, not {self.sheet!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                faults.add(where, None, f'encoding {self.encoding!r} is unknown. Try "utf-8" or "cp1252".')
        faults.raise_any()

    def remedy(self, name: str, *values: object) -> str:
        """Say how to set an option to one of these values, in the place where this file's options are set."""
        settings = " or ".join(f'{name}="{v}"' if isinstance(v, str) else f"{name}={v}" for v in values)
        if self.toml_section:
            return f"Set {settings} under [{self.toml_section}] in study.toml"
        return f"Pass {settings}"
