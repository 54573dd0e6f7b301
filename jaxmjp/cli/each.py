"""`jaxmjp fit --each`: one problem file as many problems, by the labels or the columns of its tables."""

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._core.errors import InputError
from ..io.data_blocks import READER_KEYS, SOURCE_KEYS, Tables, block_section
from ..io.problem_file import built
from ..io.section import Section, read_toml
from ..io.table import Table
from ..problem.definition import Problem

_NAMING_KEYS = ("time", "group", "reported")  # of a block; their columns hold no data set


def problems_by(column: str, path: Path) -> tuple[dict[str, Problem], dict[str, InputError]]:
    """The problem of each label, and the error of each that has none."""
    content, tables, problems, errors = read_toml(path), Tables(path.parent), {}, {}
    try:
        for label, own in _contents(column, content, tables):
            try:
                problems[label] = built(own, path, tables).problem
            except InputError as error:
                errors[label] = error
        if not problems:
            raise next(iter(errors.values()), InputError(f"--each {column} finds no data set; add data."))
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    return problems, errors


def _contents(column: str, content: dict[str, Any], tables: Tables) -> Iterator[tuple[str, dict[str, Any]]]:
    listed = content.get("observations")
    blocks = [
        block_section(block, i) for i, block in enumerate(listed if isinstance(listed, list) else [], 1)
    ]
    if wide := [i for i, block in enumerate(blocks) if column in block.get("columns", {})]:
        for header in _spare_headers(column, blocks[wide[0]], tables.whole(blocks[wide[0]])):
            own = copy.deepcopy(content)
            for block in (own["observations"][i] for i in wide):
                block["columns"][header] = block["columns"].pop(column)
            yield header, own
        return
    long = [block for block in blocks if tables.whole(block)._has(column)]
    if not long:
        raise InputError(
            f"--each {column}: no table of observations has that column, and no block lists it under "
            "`columns`. Name a column of labels or, for a wide table, the entry that stands for every column."
        )
    labels = dict.fromkeys(
        label for block in long for label in tables.chosen(block)[0].labels(column).tolist()
    )
    labelled = [_table_of(source, tables)._has(column) for source in _sources(content)]
    for label in labels:
        own = copy.deepcopy(content)
        for source, has_labels in zip(_sources(own), labelled, strict=True):
            if has_labels:
                source["where"] = _narrowed(source, column, label)
        yield label, own


def _spare_headers(column: str, block: Section, table: Table) -> list[str]:
    """Those that the block does not read in some other way."""
    where = block.get("where")
    taken = [*block.pick(_NAMING_KEYS).values(), *block.get("by", {}).values(), *block["columns"]]
    taken += list(where) if isinstance(where, dict) else []
    used = {table._index(name) for name in taken if name != column}
    return [header or str(i + 1) for i, header in enumerate(table.headers) if i not in used]


def _sources(content: dict[str, Any]) -> list[dict[str, Any]]:
    """The parts of a file that read rows of a table."""
    covariates = content.get("covariates")
    parts = [*content["observations"], content.get("groups")]
    parts += covariates.values() if isinstance(covariates, dict) else []
    return [part for part in parts if isinstance(part, dict) and "file" in part]


def _table_of(source: dict[str, Any], tables: Tables) -> Table:
    reading = {key: value for key, value in source.items() if key in ("file", *READER_KEYS)}
    return tables.whole(Section(reading, f"beside file = {source['file']!r}", SOURCE_KEYS))


def _narrowed(source: dict[str, Any], column: str, label: str) -> dict[str, Any]:
    if not isinstance(where := source.get("where", {}), dict):
        raise InputError(
            f"--each cannot choose rows of {source['file']} together with where = {where!r}. Write that as a "
            'table, such as where = { sex = "F" }, or drop those rows from the file.'
        )
    return {**where, column: label}
