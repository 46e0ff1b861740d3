"""Where a batch keeps each result, and whether the one that is there still answers its study."""

from __future__ import annotations

import hashlib
import inspect
import json
import re
import unicodedata
import uuid
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput, is_number
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import Rules
from pp_expansion.files.exact import encode_table, encode_value
from pp_expansion.files.network import encode_models
from pp_expansion.files.settings import changed_rules
from pp_expansion.network.read.controllers import obeyed
from pp_expansion.network.write.copies import deep_copy
from pp_expansion.network.write.undo import clear_plan
from pp_expansion.present.folder import load_result, read_manifest
from pp_expansion.study.planning import plan
from pp_expansion.study.result import Result

_LONGEST_FOLDER_NAME = 60
"""In characters, before any digest that is added to it."""
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
"""Names that Windows allows no folder to have."""
_NOT_AN_INPUT = re.compile(r"res_.*|_.*|converged|OPF_converged|version|format_version")
"""The entries of a net on which no plan depends."""


def folder_names(names: Iterable[Hashable]) -> dict[Hashable, str]:
    """Give each study a folder name that every file system takes, and that no other study has."""
    safe_names = {name: _safe_name(str(name)) for name in names}
    # Some file systems do not tell upper from lower case.
    uses = Counter(safe.casefold() for name, safe in safe_names.items() if safe == str(name))
    folders = {}
    for name, safe in safe_names.items():
        if safe == str(name) and uses[safe.casefold()] == 1:
            folders[name] = safe
        else:
            digest = hashlib.sha256(ascii(name).encode()).hexdigest()
            folders[name] = f"{safe}-{digest[:8]}"
    return folders


def _safe_name(name: str) -> str:
    text = re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFC", name))
    text = text[:_LONGEST_FOLDER_NAME].strip("._") or "study"
    return f"_{text}" if _WINDOWS_DEVICES.fullmatch(text) else text


def fingerprint(net: pandapowerNet, horizon: Horizon, options: dict[str, Any]) -> str:
    """Digest all that a plan depends on. Power flow results, and a plan in the net, do not count.

    A study that cannot be compared with an earlier one gets a random fingerprint, and so is always planned again.
    """
    if any(callable(value) for value in options.values()):
        # What a function does cannot be compared with what it did.
        return uuid.uuid4().hex
    net = deep_copy(net)
    clear_plan(net)
    is_obeyed = obeyed(net)
    if is_obeyed.any():
        # In its table a controller counts by its text, which leaves out its settings.
        try:
            net["obeyed"] = [
                encode_models(net),
                *(controller.to_json() for controller in net.controller["object"][is_obeyed]),
            ]
        except InvalidInput:
            return uuid.uuid4().hex
    defaults = {name: parameter.default for name, parameter in inspect.signature(plan).parameters.items()}
    settings = {field.name: getattr(horizon, field.name) for field in fields(horizon)}
    parts = (
        {name: value for name, value in net.items() if not _NOT_AN_INPUT.fullmatch(name)},
        # Defaults are left out, so that a release that adds a setting does not outdate every result.
        _without_defaults(settings, {field.name: field.default for field in fields(horizon)}),
        _without_defaults(options, defaults),
    )
    return hashlib.sha256(json.dumps([_canonical(part) for part in parts]).encode()).hexdigest()


def _without_defaults(values: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if _canonical(value) != _canonical(defaults[name])}


def _canonical(value: Any) -> Any:
    """Return a value as JSON in which the order of columns and keys, and empty tables, make no difference."""
    if isinstance(value, pd.DataFrame):
        # A net may hold a year of profiles, which are too many numbers to write out.
        table = value.sort_index(axis=1, key=lambda names: names.map(str))
        numbers = table.select_dtypes("number")
        digest = hashlib.sha256(numbers.to_numpy(float, na_value=np.nan).tobytes()).hexdigest()
        return [
            list(map(str, numbers)),
            digest,
            encode_table(table.select_dtypes(exclude="number"))[0].decode(),
        ]
    if isinstance(value, Rules):
        return _canonical(changed_rules(value))
    if isinstance(value, dict):
        filled = {
            str(key): item
            for key, item in value.items()
            if not (isinstance(item, pd.DataFrame) and item.empty)
        }
        return [[key, _canonical(filled[key])] for key in sorted(filled)]
    return float(value) if is_number(value) else encode_value(value)


def saved_result(folder: Path, wanted: str) -> Result | None:
    """Return the folder's result if it is whole and has this fingerprint."""
    if (read_manifest(folder) or {}).get("fingerprint") != wanted:
        return None
    try:
        return load_result(folder)
    except InvalidInput:
        return None
