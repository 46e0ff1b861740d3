"""A study's TOML file: the format version, the horizon and its rules, and options for reading its tables."""

from __future__ import annotations

import inspect
import re
import textwrap
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import Rules, as_stored
from pp_expansion.files.decoding import Options, decode, read_bytes

SETTINGS = "study.toml"
STUDY_VERSION = 1
_SECTIONS = {
    "horizon": [field.name for field in fields(Horizon) if field.name != "rules"],
    "rules": [field.name for field in fields(Rules)],
}
_FILE_OPTIONS = ("encoding", "decimal", "sheet", "elements_by")
_FILES_HELP = """\
# Where a table's file is ambiguous, settle it in a section of this form:
# [files.candidate_line]
# decimal = ","
# encoding = "cp1250"
# sheet = "2027"
# elements_by = "name"
"""


@dataclass(frozen=True)
class Settings:
    """What study.toml holds."""

    horizon: dict[str, Any] | None
    """The arguments of the Horizon; None if one that it needs is missing."""
    files: dict[str, Options]
    """How to read each table's file, by the table's name."""


def frame_fields() -> list[str]:
    """Return the fields of a Horizon that can hold a DataFrame, and so have a file of their own."""
    return [field.name for field in fields(Horizon) if "DataFrame" in str(field.type)]


def changed_rules(rules: Rules) -> dict[str, Any]:
    """Return the rules that differ from their defaults, which is all that has to be stored of them."""
    defaults = Rules()
    values = {name: getattr(rules, name) for name in _SECTIONS["rules"]}
    return {name: as_stored(value) for name, value in values.items() if value != getattr(defaults, name)}


def read_settings(path: Path, tables: list[str], faults: Faults) -> Settings:
    """Read study.toml. Faults that leave nothing to go on are raised, and the others recorded."""
    document = _section(_read_document(path), "", ("format_version", *_SECTIONS, "files"), faults)
    horizon = _read_horizon_arguments(document, faults)
    files = _read_file_options(document.get("files", {}), tables, faults)
    return Settings(horizon, files)


def _read_document(path: Path) -> dict[str, Any]:
    """Parse the file, and check that this release can read its format."""
    text = "\n".join(decode(read_bytes(path), path.name).replace("\xa0", " ").splitlines())
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InvalidInput(
            f"{path.name}: {error}. Write numbers like 1200.5 without a comma or %, text in straight double "
            "quotes, and true or false in lower case."
        ) from None
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise InvalidInput(
            f"{path.name}: its first setting must be format_version = {STUDY_VERSION}, without quotes."
        )
    if version > STUDY_VERSION:
        raise InvalidInput(
            f"{path.name}: the study has format_version {version}, and this release reads up to "
            f"{STUDY_VERSION}. Upgrade pp_expansion."
        )
    return document


def _read_horizon_arguments(document: dict[str, Any], faults: Faults) -> dict[str, Any] | None:
    """Return the arguments of the Horizon with its rules, or None if one that it needs is missing."""
    horizon = _section(document.get("horizon", {}), "horizon", _SECTIONS["horizon"], faults)
    missing = []
    for field in fields(Horizon):
        is_always_table = re.fullmatch(r"_Copied\[pd\.DataFrame\]", str(field.type))
        if is_always_table and horizon.pop(field.name, None):
            faults.add(SETTINGS, None, f"{field.name} is not set here, but read from {field.name}.csv.")
        is_required = field.default is MISSING and field.default_factory is MISSING
        if is_required and field.name not in horizon:
            missing.append(field.name)
    if missing:
        faults.add(f"{SETTINGS} [horizon]", None, f"needs {listing(missing)}.")
    horizon["rules"] = _read_rules(document.get("rules", {}), faults)
    if missing:
        return None
    return {name: _from_toml(value) for name, value in horizon.items()}


def _read_file_options(content: Any, tables: list[str], faults: Faults) -> dict[str, Options]:
    """Return the options for every table's file: those of its section, or else the defaults."""
    options = {name: Options(toml_section=f"files.{name}") for name in tables}
    for name, given in _section(content, "files", tables, faults).items():
        section = f"files.{name}"
        try:
            options[name] = Options(**_section(given, section, _FILE_OPTIONS, faults), toml_section=section)
        except InvalidInput as error:
            faults.messages += error.faults
    return options


def _read_rules(content: Any, faults: Faults) -> Rules:
    """Return the rules, or the defaults if they are faulty, so that the horizon is still checked."""
    try:
        return Rules(**_from_toml(_section(content, "rules", _SECTIONS["rules"], faults)))
    except InvalidInput as error:
        for fault in error.faults:
            message = fault.removeprefix("rules: ").replace("True or False", "true or false, without quotes")
            faults.add(f"{SETTINGS} [rules]", None, message.replace("be True", "be true"))
        return Rules()


def _section(content: Any, title: str, known: Iterable[str], faults: Faults) -> dict[str, Any]:
    """Return the known keys of a section, and record the others."""
    where = f"{SETTINGS} [{title}]" if title else SETTINGS
    if not isinstance(content, dict):
        faults.add(SETTINGS, None, f"{title} must be a section, headed [{title}].")
        return {}
    for name in content:
        if name in known:
            continue
        right_sections = [section for section, names in _SECTIONS.items() if name in names]
        if right_sections:
            faults.add(where, None, f"{name} belongs under [{right_sections[0]}].")
        elif name in _SECTIONS:
            faults.add(where, None, f"{name} must be a section of its own, headed [{name}].")
        else:
            hint = suggestion(name, known) or f" Known here: {listing(known, 40)}."
            faults.add(where, None, f'unknown key "{name}".{hint}')
    return {name: value for name, value in content.items() if name in known}


def _from_toml(value: Any) -> Any:
    """Return a value with its keys that are years as numbers again, since TOML's keys are all text."""
    if isinstance(value, dict):
        return {int(name) if name.isdecimal() else name: _from_toml(item) for name, item in value.items()}
    return value


def settings_bytes(horizon: Horizon, by_index: Iterable[str]) -> bytes:
    """Return the file, with defaults as comments. The tables `by_index` are marked as giving indices."""
    lines = ["# A pp_expansion study. Settings that start with # show their defaults."]
    lines += [f"format_version = {STUDY_VERSION}"]
    defaults = {field.name: field.default for field in fields(Horizon)}
    lines += _section_lines("horizon", horizon, defaults)
    defaults = {name: getattr(Rules(), name) for name in _SECTIONS["rules"]}
    lines += _section_lines("rules", horizon.rules, defaults)
    lines += ["", _FILES_HELP]
    lines += [f'[files.{name}]\nelements_by = "index"\n' for name in by_index]
    return "\n".join(lines).encode()


def _section_lines(title: str, settings: Horizon | Rules, defaults: Mapping[str, Any]) -> list[str]:
    """Return a section of the file, with each setting under a comment that explains it."""
    meanings = _meanings(type(settings))
    lines = ["", f"[{title}]"]
    last_meaning = ""
    for name in _SECTIONS[title]:
        value = as_stored(getattr(settings, name))
        if isinstance(value, pd.DataFrame) or (value is None and name in frame_fields()):
            continue
        meaning = meanings.get(name, "")
        if meaning != last_meaning:  # several fields may share an entry of the docstring
            lines += ["", *textwrap.wrap(meaning, 100, initial_indent="## ", subsequent_indent="## ")]
            last_meaning = meaning
        try:
            text = "..." if value is None else _to_toml(value)
        except TypeError:
            raise InvalidInput(f"{title}: {name} = {value!r} cannot be written to {SETTINGS}.") from None
        is_default = value is None or (np.ndim(value) == 0 and value == defaults[name])
        lines.append(f"# {name} = {text}" if is_default else f"{name} = {text}")
    return lines


def _to_toml(value: Any) -> str:
    """Return a value on one line, which is easier to edit than the blocks that tomli_w makes."""
    if isinstance(value, Mapping):
        pairs = (f"{_to_key(name)} = {_to_toml(item)}" for name, item in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + ", ".join(map(_to_toml, value)) + "]"
    scalar = value.item() if isinstance(value, np.generic) else value
    return tomli_w.dumps({"x": scalar}).removeprefix("x = ").strip()


def _to_key(name: Any) -> str:
    text = str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)
    return tomli_w.dumps({text: 0}).removesuffix(" = 0\n")


def _meanings(settings: type) -> dict[str, str]:
    """Return what a class's docstring says of each field."""
    entries = re.findall(r"^([\w, ]+) : .*\n((?: {4}.*\n?)+)", inspect.getdoc(settings) or "", re.MULTILINE)
    meanings: dict[str, str] = {}
    for names, text in entries:
        plain = " ".join(text.replace("`", "").split())
        as_in_toml = re.sub(r"\b(True|False)\b", lambda word: word[0].lower(), plain)
        meanings |= dict.fromkeys(names.split(", "), as_in_toml)
    return meanings
