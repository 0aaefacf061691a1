"""Turns a row per respondent, with the tasks across the columns, into a row per task."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dlcm_cli.base.errors import InputError, Notice, listing, quoted
from dlcm_cli.base.text import natural_key, tidy
from dlcm_cli.tables.column import Column, Origins
from dlcm_cli.tables.labelled import stacked
from dlcm_cli.tables.steps.names import FILE_ROW, PLACEHOLDER, TASK
from dlcm_cli.tables.table import DerivedTable, Table

Task = int | str


class PatternError(InputError):
    """A fault in the pattern for one new column."""

    def __init__(self, new_name: str, message: str) -> None:
        super().__init__(message)
        self.new_name = new_name


class _Fit(NamedTuple):
    """A column of the file that fits a pattern."""

    key: str  # the new column as the user wrote it, such as price_{n}
    name: str  # and filled in, such as price_2
    task: Task


class TaskTable(DerivedTable):
    """Its columns are the file's other columns, repeated; then the stacked ones; then `task` and `file_row`."""

    def __init__(self, table: Table, patterns: Mapping[str, str], may_lack_some: bool = False) -> None:
        """`patterns` maps new columns to patterns. With `may_lack_some`, a pattern need not fit any column."""
        if table.find(TASK) is not None:
            raise InputError(
                f"{table.name} has a column {quoted(TASK)} already. If it has a row per task, remove data.tasks. "
                "Otherwise rename that column."
            )
        fits = _without_other_questions(table, _fits(table.names, patterns))
        unused = [key for key in patterns if all(fit.key != key for fit in fits.values())]
        if unused and not (may_lack_some and fits):
            pattern = patterns[unused[0]]
            problem = f"no column of {table.name} fits {quoted(pattern)}."
            raise PatternError(unused[0], f"{problem} Its columns are {listing(table.names, 20)}.")
        self._tasks = sorted({fit.task for fit in fits.values()}, key=lambda task: natural_key(str(task)))
        self._repeated = [at for at in range(len(table.names)) if at not in fits]
        self._stacked = _by_new_column(table, fits)
        self._patterns = {fit.name: patterns[fit.key] for fit in fits.values()}
        added = [TASK, FILE_ROW] if table.find(FILE_ROW) is None else [TASK]
        super().__init__(table, [*(table.names[at] for at in self._repeated), *self._stacked, *added])

    def first_cells(self, position: int) -> pd.Series:
        if sources := self._sources(position):
            return stacked([self.base.first_cells(at) for at in sources])
        return self._task_cells(1) if self.names[position] == TASK else pd.Series([1])

    def read(self, numbers: Collection[int], labels: Collection[int]) -> dict[int, Column]:
        wanted = [{at for position in kind for at in self._sources(position)} for kind in (numbers, labels)]
        columns, model = self.read_base(*wanted)
        n_rows, n_tasks = len(model.cells), len(self._tasks)
        rows = np.repeat(np.arange(n_rows), n_tasks)
        model = model.on_rows(rows)

        def column(position: int) -> Column:
            name = self.names[position]
            if position < len(self._repeated):
                return columns[self._repeated[position]].on_rows(rows)
            if position < len(self._repeated) + len(self._stacked):
                return self._stack(name, columns, model)
            return replace(model, name=name, cells=self._task_cells(n_rows) if name == TASK else pd.Series(rows + 1))

        self.note_step(f"A row for each of {n_tasks:,} tasks", n_rows, len(rows))
        return {position: column(position) for position in {*numbers, *labels}}

    def _sources(self, position: int) -> list[int]:
        """The file's columns behind one of this table's."""
        if position < len(self._repeated):
            return [self._repeated[position]]
        groups = list(self._stacked.values())
        return list(groups[i].values()) if (i := position - len(self._repeated)) < len(groups) else []

    def _task_cells(self, n_rows: int) -> pd.Series:
        if all(isinstance(task, int) for task in self._tasks):
            return pd.Series(np.tile(self._tasks, n_rows))
        codes = np.tile(np.arange(len(self._tasks)), n_rows)
        return pd.Series(pd.Categorical.from_codes(codes, list(map(str, self._tasks)), ordered=True))

    def _stack(self, name: str, columns: Mapping[int, Column], model: Column) -> Column:
        sources, n_tasks = self._stacked[name], len(self._tasks)
        n_rows = len(model.cells) // n_tasks
        blank = pd.Series(np.full(n_rows, np.nan))
        cells = stacked([columns[sources[task]].cells if task in sources else blank for task in self._tasks])
        by_respondent = np.arange(len(cells)).reshape(n_tasks, n_rows).T.ravel()
        endings = [
            f"column {quoted(self.base.names[sources[task]])}"
            if task in sources
            else f"{quoted(name)} of task {task}, for which no column fits {quoted(self._patterns[name])}"
            for task in self._tasks
        ]
        origins = Origins(
            [(f"{self.name}, {self.unit}", ending) for ending in endings],
            np.tile(np.arange(n_tasks, dtype=np.int32), n_rows),
            model.lines,
        )
        return replace(model, name=name, cells=cells.iloc[by_respondent].reset_index(drop=True), origins=origins)


def _fits(names: Sequence[str], patterns: Mapping[str, str]) -> dict[int, _Fit]:
    """By position, the columns that fit a pattern. One that fits several goes to that with the most literal text."""
    fits: dict[int, _Fit] = {}
    for key in sorted(patterns, key=lambda key: -len(PLACEHOLDER.sub("", patterns[key]))):
        # A number is tried first, so that "{task}{n}" reads 102 as task 10, and "{task}_{n}" reads 1_a_b as task 1.
        shapes = [_shape(patterns[key], task) for task in ("[0-9]+", ".+?")]
        for at, name in enumerate(names):
            if at not in fits and (match := shapes[0].fullmatch(name) or shapes[1].fullmatch(name)):
                found = dict(zip(dict.fromkeys(PLACEHOLDER.findall(patterns[key])), match.groups(), strict=True))
                task = int(found[TASK]) if re.fullmatch("[0-9]{1,18}", found[TASK]) else found[TASK]
                fits[at] = _Fit(key, PLACEHOLDER.sub(lambda own, found=found: found[own[1]], key), task)  # type: ignore[misc]
    return dict(sorted(fits.items()))


def _shape(pattern: str, task: str) -> re.Pattern[str]:
    """As elsewhere, names may differ in case, and in spaces against underscores."""
    groups: list[str] = []
    pieces = []
    for i, piece in enumerate(PLACEHOLDER.split(tidy(pattern))):
        if i % 2 == 0:
            pieces.append("[ _]".join(map(re.escape, re.split("[ _]", piece))))
        elif piece in groups:
            pieces.append(f"(?:\\{groups.index(piece) + 1})")
        else:
            groups.append(piece)
            pieces.append(f"({task if piece == TASK else '.+?'})")
    return re.compile("".join(pieces), re.IGNORECASE)


def _without_other_questions(table: Table, fits: dict[int, _Fit]) -> dict[int, _Fit]:
    """Where tasks are numbered, "Q{task}" must not make tasks of the columns Quota and Q1_comment.

    Among numbers, a task may still be called 3a, or by a word that several patterns find.
    """
    keys: dict[Task, set[str]] = defaultdict(set)
    for fit in fits.values():
        keys[fit.task].add(fit.key)
    if not any(isinstance(task, int) for task in keys):
        return fits
    tasks = {task for task, own in keys.items() if re.fullmatch(r"[0-9]+[a-zA-Z]?", str(task)) or len(own) > 1}
    # Q1_comment plainly belongs to a numbered question, and needs no remark.
    others = [table.names[at] for at, fit in fits.items() if fit.task not in tasks and not str(fit.task)[0].isdigit()]
    if others:
        message = (
            f"{table.name}: {listing(others, 5)} fit a pattern in data.tasks, but were not taken for tasks, because "
            "the others are numbered. If they are tasks, number them too."
        )
        table.notices.append(Notice("not_a_task", message))
    return {at: fit for at, fit in fits.items() if fit.task in tasks}


def _by_new_column(table: Table, fits: Mapping[int, _Fit]) -> dict[str, dict[Task, int]]:
    """For each new column, the position in the file of each task's cells."""
    columns: dict[str, dict[Task, int]] = {}
    spellings: dict[str, str] = {}
    for at, fit in fits.items():
        name = spellings.setdefault(fit.name.casefold(), fit.name)
        if (other := columns.setdefault(name, {}).setdefault(fit.task, at)) != at:
            both = f"{quoted(table.names[other])} and {quoted(table.names[at])}"
            raise PatternError(fit.key, f"the columns {both} both give {name} for task {fit.task}. Rename one.")
        if (clash := table.find(name)) is not None and clash not in fits:
            raise PatternError(fit.key, f"{table.name} has a column {quoted(name)} already. Choose another name.")
    return columns
