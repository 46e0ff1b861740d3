"""Checks the arguments of `plan_many`, and turns each study into a net and a horizon."""

from __future__ import annotations

import inspect
import os
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.scalars import is_whole
from pp_expansion.files.study import read_study
from pp_expansion.study.planning import plan

Source = tuple[pandapowerNet, Horizon] | str | os.PathLike[str]


def named_studies(studies: Mapping[Any, Source] | Iterable[Source]) -> dict[Hashable, Source]:
    """In a list, a folder goes by its own name and a pair by its position."""
    if _is_pair(studies) or isinstance(studies, pandapowerNet | str) or not isinstance(studies, Iterable):
        raise InvalidInput(
            'studies must be a list or a mapping of studies, such as {"north": (net, horizon), "south": '
            '"studies/south"}. For a single study, use plan.'
        )
    if isinstance(studies, Mapping):
        return dict(studies)
    pairs = [
        (Path(os.path.abspath(study)).name if isinstance(study, str | os.PathLike) else position, study)
        for position, study in enumerate(studies)
    ]
    if repeated := [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]:
        raise InvalidInput(
            f"studies: several folders are called {listing(repeated)}. Pass a mapping of name to folder."
        )
    return dict(pairs)


def open_study(study: Any) -> tuple[pandapowerNet, Horizon]:
    if isinstance(study, str | os.PathLike):
        return read_study(study)
    if not _is_pair(study):
        raise InvalidInput("A study must be a pair (net, horizon), or the path of a study folder.")
    return study[0], study[1]


def _is_pair(study: Any) -> bool:
    return (
        isinstance(study, tuple | list)
        and len(study) == 2
        and isinstance(study[0], pandapowerNet)
        and isinstance(study[1], Horizon)
    )


def check_arguments(executor: Any, folder: Any, workers: Any, options: Mapping[str, Any]) -> None:
    faults = Faults()
    parameters = inspect.signature(plan).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "inplace"]
    for name in (name for name in options if name not in known):
        hint = " The nets are never changed; use result.net(year)." if name == "inplace" else ""
        faults.add(name, None, f"is not an option here.{hint or suggestion(name, [*known, 'workers'])}")
    if executor is not None and not hasattr(executor, "submit"):
        faults.add(
            "executor",
            None,
            f"must be a concurrent.futures executor or a dask.distributed.Client, not {executor!r}. For a "
            'number of local processes pass workers=; for Dask, pip install "pp_expansion[dask]".',
        )
    if workers is not None and executor is not None:
        faults.add(
            "workers", None, "counts local processes, and an executor has its own. Give one of the two."
        )
    elif workers is not None and (not is_whole(workers) or workers < 1):
        faults.add("workers", None, f"must be a whole number of 1 or more, not {workers!r}.")
    if folder is not None and (not isinstance(folder, str | os.PathLike) or Path(folder).is_file()):
        faults.add("folder", None, f"must be the path of a folder, which {folder} is not.")
    faults.raise_any()


def reusable(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options in a form that every study can read, and that is the same in the next session."""
    fixed = {name: sorted(v, key=str) if isinstance(v, set | frozenset) else v for name, v in options.items()}
    return {name: list(value) if isinstance(value, Iterator) else value for name, value in fixed.items()}


def as_executor(executor: Any) -> Executor:
    """A Dask client has a standard executor for the asking. Unless told, it would merge equal studies."""
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
