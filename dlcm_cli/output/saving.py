"""Results as DataFrames, and the files that are saved from them."""

import json
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from pydantic import BaseModel

from dlcm_cli.analysis.monte_carlo import Study
from dlcm_cli.base.files import Content, write_files
from dlcm_cli.estimation.results import RESULTS_FILE, Derived, Estimate, GridPoint, Percentiles, Record
from dlcm_cli.output import markup
from dlcm_cli.output.sheet import Sheet
from dlcm_cli.output.spreadsheet import csv_chunks
from dlcm_cli.output.study_sheets import study_sheets

CHECKPOINT = "search_checkpoint.json"


def estimates_frame(record: Record) -> pd.DataFrame:
    return _frame(record.parameters, Estimate, "parameter").drop(columns=["group", "label"])


def derived_frame(record: Record) -> pd.DataFrame:
    return _frame(record.implied | record.derived, Derived, "name")


def covariance_frame(record: Record, robust: bool = False) -> pd.DataFrame:
    names = record.covariance.names
    return pd.DataFrame(record.covariance_matrix(robust), pd.Index(names, name="parameter"), names)


def grid_frame(record: Record) -> pd.DataFrame:
    return pd.DataFrame([point.model_dump() for point in record.decay_grid], columns=list(GridPoint.model_fields))


def bootstrap_frame(record: Record) -> pd.DataFrame | None:
    if (boot := record.bootstrap) is None:
        return None
    decay = {"memory.decay": boot.decay} if boot.decay else {}
    return _frame(boot.parameters | boot.implied | boot.derived | decay, Percentiles, "name")


def save_results(folder: Path, record: Record, coefficients: pd.DataFrame | None) -> None:
    tables = {
        "estimates": estimates_frame(record),
        "covariance": covariance_frame(record),
        "robust_covariance": covariance_frame(record, robust=True),
        "decay_grid": grid_frame(record),
        "derived": derived_frame(record),
        "bootstrap": bootstrap_frame(record),
        "person_coefficients": coefficients,
    }
    files: dict[Path, Content] = {
        folder / f"{name}.csv": csv_chunks(table, index=table.index.name is not None)
        for name, table in tables.items()
        if table is not None
    }
    write_files(files | {folder / RESULTS_FILE: record.to_json(indent=1) + "\n"})
    # A table left from an earlier fit would pass for part of this one.
    for stale in (CHECKPOINT, *(f"{name}.csv" for name, table in tables.items() if table is None)):
        (folder / stale).unlink(missing_ok=True)


def save_study(folder: Path, study: Study) -> None:
    estimates = [
        {
            "replication": number,
            "parameter": name,
            "truth": truth,
            **{k: outcome["values"][name][k] for k in ("estimate", "se", "robust_se")},
        }
        for number, outcome in study.outcomes.items()
        if "values" in outcome
        for name, truth in study.truth.items()
    ]
    files: dict[Path, Content] = {
        folder / "replications.csv": csv_chunks(pd.DataFrame(estimates)),
        folder / "recovery.csv": csv_chunks(study.recovery(), index=True),
        folder / "study.json": json.dumps(study.summary(), indent=1, allow_nan=False) + "\n",
    }
    write_files(table_files(folder, study_sheets(study)) | files)


def table_files(folder: Path, sheets: Mapping[str, Sheet]) -> dict[Path, Content]:
    """Each sheet as Markdown and LaTeX, and all of them as one document."""
    files: dict[Path, Content] = {folder / "tables.tex": markup.latex_document(sheets.values())}
    for name, sheet in sheets.items():
        files |= {folder / f"{name}.md": markup.markdown(sheet), folder / f"{name}.tex": markup.latex(sheet)}
    return files


def _frame(rows: Mapping[str, BaseModel], kind: type[BaseModel], index: str) -> pd.DataFrame:
    frame = pd.DataFrame(
        [row.model_dump() for row in rows.values()], pd.Index(list(rows), name=index), list(kind.model_fields)
    )
    return frame.astype(
        {name: float for name, field in kind.model_fields.items() if field.annotation not in (str, bool)}
    )
