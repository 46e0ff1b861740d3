"""Writes reference/tables.md from the schema: python docs/make_tables.py"""

from pathlib import Path

from pp_expansion.network.kinds import input_tables
from pp_expansion.network.tables.schema import SHARED_COLUMNS

INTRODUCTION = """# Table reference

Generated from the schema by `python docs/make_tables.py`. Each table is a DataFrame on the net, and a CSV
file of the same name in a study folder. An empty cell means the default.

Every `create_candidate_<kind>` takes these columns as keywords and returns the new index. Its plural,
such as `create_candidate_lines`, takes a sequence or one value for each. A further column, `anchor`, is
kept by the package: see [stored data](stored-data.md).
"""


def section(title, meaning, columns):
    lines = [
        f"## {title}",
        "",
        meaning,
        "",
        "| column | type | unit | default | meaning |",
        "|---|---|---|---|---|",
    ]
    for column in columns:
        default = "required" if column.required else "" if column.default is None else f"`{column.default}`"
        lines.append(
            f"| `{column.name}` | {column.type.__name__} | {column.unit} | {default} | {column.describe()} |"
        )
    return "\n".join([*lines, ""])


def page():
    sections = [
        section("Columns of every candidate table", "`cost` is paid at the start of a stage.", SHARED_COLUMNS)
    ]
    for table in input_tables():
        sections.append(
            section(table.name, table.meaning, [c for c in table.columns if c not in SHARED_COLUMNS])
        )
    return "\n".join([INTRODUCTION, *sections])


if __name__ == "__main__":
    (Path(__file__).parent / "reference" / "tables.md").write_text(page(), encoding="utf-8")
