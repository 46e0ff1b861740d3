"""`write_report`: choose the format, and put the file in place whole or not at all."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.present.plotting.style import check_result
from pp_expansion.present.report.gis import geojson_bytes
from pp_expansion.present.report.page import page_bytes
from pp_expansion.present.report.workbook import workbook_bytes
from pp_expansion.study.result import Result

_FORMATS = {".html": page_bytes, ".htm": page_bytes, ".xlsx": workbook_bytes, ".geojson": geojson_bytes}


def write_report(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result as a self-contained HTML page, an Excel workbook, or GeoJSON for a GIS.

    The page gives the decision, then a map by year, the jobs with their reasons, the AC check and the
    assumptions. The workbook holds every table in full. The GeoJSON has the jobs, the switching and the grid.

    Parameters
    ----------
    result : Result
        Of any status.
    path : path
        Ends in ``.html``, ``.xlsx`` or ``.geojson``. Missing folders are made.
    overwrite : bool
        Whether to replace a file that is there.

    Raises
    ------
    InvalidInput
        If the suffix is another, or the file exists or cannot be written. An existing file is unchanged.

    Warns
    -----
    UserWarning
        For GeoJSON, if the net has no geodata, or coordinates that are not longitude and latitude.
    """
    check_result(result)
    if not isinstance(path, str | os.PathLike):
        raise InvalidInput(f"path must be the name of a file, not a {type(path).__name__}.")
    target = Path(path)
    if target.suffix.lower() not in _FORMATS:
        raise InvalidInput(
            f"{target}: the name must end in .html for a page, .xlsx for a workbook or .geojson for a GIS."
        )
    _check_free(target, overwrite)
    data = _FORMATS[target.suffix.lower()](result)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with uninterrupted(), tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as scratch:
            draft = Path(scratch, "report")
            draft.write_bytes(data)
            _check_free(target, overwrite)  # again, since making the report takes a while
            os.replace(draft, target)
    except OSError as error:
        raise InvalidInput(
            f"{target}: cannot be written ({error.strerror}). "
            "Close it if another program has it open, or choose another path."
        ) from error


def _check_free(target: Path, overwrite: bool) -> None:
    if os.path.isdir(target):
        raise InvalidInput(f"{target}: is a folder. Give the name of a file.")
    if os.path.lexists(target) and not overwrite:
        raise InvalidInput(f"{target}: exists already. Pass overwrite=True to replace it.")
