"""Reads a table, guesses a spec for it, and tries that spec on the table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dlcm_cli.analysis.first_spec import columns as usual
from dlcm_cli.analysis.first_spec.columns import Profile
from dlcm_cli.analysis.first_spec.guess import Guess, Key
from dlcm_cli.analysis.first_spec.roles import guess_roles
from dlcm_cli.analysis.first_spec.writing import flow, ordered_keys, spec_text
from dlcm_cli.base.errors import InputError, Notice, shorten
from dlcm_cli.design.sample import load_sample
from dlcm_cli.panel.shape_advice import looks_like_data, task_patterns
from dlcm_cli.spec.load import load_spec
from dlcm_cli.spec.yaml_reader import read_yaml
from dlcm_cli.tables.numbers import to_flags
from dlcm_cli.tables.source import DataFile, fetch, open_file
from dlcm_cli.tables.steps.names import TASK
from dlcm_cli.tables.steps.tasks import TaskTable
from dlcm_cli.tables.table import Hints, Table

_MOST_ROWS = 100_000  # to guess from


@dataclass(frozen=True)
class Draft:
    text: str
    guesses: list[str]  # a line for each key
    problem: str | None  # why the spec does not run as it stands
    notices: Sequence[Notice]


def draft_spec(path: Path, folder: Path) -> Draft:
    """A first spec for the table at `path`, to be saved in `folder`."""
    file = fetch(path)
    table, shape = _tidy_table(file)
    readable = [at for at, name in enumerate(table.names) if name and table.names.count(name) == 1 and "`" not in name]
    if not readable:
        raise InputError(f"{table.name}: no column has a name of its own. Give the file a header.")
    columns = table.read(readable, readable)
    rows = np.arange(min(len(columns[readable[0]].cells), _MOST_ROWS))
    guess = guess_roles([Profile(columns[at].on_rows(rows)) for at in readable])
    guess.keys |= shape
    name = _path_from(folder, path)
    problem, notices = _tried(guess, name, file)
    if problem and "the value is missing" in problem and "missing" not in guess.keys:
        guess.keys["missing"] = Key("keep_rows", "some values are missing. Such rows are not explained", True)
        problem, notices = _tried(guess, name, file)
    return Draft(spec_text(guess, name), [_in_brief(*pair) for pair in ordered_keys(guess)], problem, notices)


def _in_brief(name: str, key: Key) -> str:
    value = flow(list(key.value) if name in ("tasks", "attributes") else key.value)
    return f"{name}: {'not set' if key.value is None else shorten(value)} ({'CHECK: ' * key.is_doubtful}{key.reason})"


def _tidy_table(file: DataFile) -> tuple[Table, dict[str, Key]]:
    """The table with a header and a row per task, and the keys that make it so."""
    table, keys = open_file(file, Hints()), {}
    if looks_like_data(table.names):
        names = [f"column{i + 1}" for i in range(len(table.names))]
        table = open_file(file, Hints(columns=tuple(names)))
        keys["columns"] = Key(names, "the file seems to have no header. Give the columns better names", True)
    if (patterns := task_patterns(table.names, "choice")) and _has_tasks_across(table, patterns["choice"]):
        keys["tasks"] = Key(patterns, "each row seems to be a respondent, with the tasks across the columns", True)
        table = TaskTable(table, patterns)
    return table, keys


def _has_tasks_across(table: Table, answers: str) -> bool:
    """Columns choice1 to choice3 are no tasks if another column holds the choice, or if they flag the alternatives."""
    if any(table.find(name) is not None for name in (TASK, *usual.CHOICE[0].split("|"))):
        return False
    positions = [at for task in range(100) if (at := table.find(answers.replace("{task}", str(task)))) is not None]
    flags = [to_flags(table.first_cells(at), "point")[0] for at in positions]
    return not flags or not (np.sum(flags, axis=0) == 1).all()


def _path_from(folder: Path, path: Path) -> str:
    """Relative, so that the two can be moved together, unless they are far apart."""
    try:
        relative = Path(os.path.relpath(path.resolve(), folder.resolve()))
    except ValueError:  # on another drive
        return path.resolve().as_posix()
    return (relative if relative.parts.count("..") <= 2 else path.resolve()).as_posix()


def _tried(guess: Guess, name: str, file: DataFile) -> tuple[str | None, Sequence[Notice]]:
    if guess.keys["choice"].value is None:
        return "fill in data.choice, the column of chosen alternatives.", []
    try:
        values, _ = read_yaml(spec_text(guess, name).encode(), "spec")
        return None, load_sample(load_spec(values), file).panel.notices
    except InputError as error:
        return str(error), []
