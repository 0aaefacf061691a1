"""python -m benchmarks [NAME...]"""

import compileall
import os
import platform
import sys
import tempfile
import warnings
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command line sets it, and before NumPy loads

import dlcm_cli
from benchmarks import (
    assignment,
    fit_check,
    forecast_coverage,
    habit,
    learning_rates,
    paper,
    peers,
    responses,
    scaling,
    startup,
    survey,
    waits,
    wider_models,
)
from dlcm_cli.base.threads import available_cores

USUAL = {
    "survey": survey.survey,
    "startup": startup.start_up,
    "compile": startup.first_run,
    "xlogit": peers.against_xlogit,
    "biogeme": wider_models.against_biogeme,
    "numpyro": learning_rates.against_numpyro,
    "histories": scaling.histories,
    "hmmlearn": peers.against_hmmlearn,
    "responses": responses.against_gaussian_hmm,
    "search": peers.five_states,
    "depmix": peers.against_depmix,
    "paper": paper.against_the_papers_procedure,
    "metro": waits.metro_example,
    "long": waits.long_sequences,
    "alternatives": waits.many_alternatives,
    "horizon": waits.horizons,
    "growth": scaling.growth,
    "memory": scaling.long_memory,
    "city": scaling.city,
    "assign": assignment.assignment,
    "assign_days": assignment.five_days,
    "candidates": assignment.uncertain_routes,
}
ON_REQUEST = {
    "poorer_data": assignment.poorer_data,
    "habit": habit.habit_or_taste,
    "taste_alarms": habit.alarms,
    "false_habit": learning_rates.false_habit,
    "response_times": responses.decoding,
    "metropolis": scaling.metropolis,
    "forecast_coverage": forecast_coverage.coverage,
    "fit_check": fit_check.alarms,
}


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", dlcm_cli.NoticeWarning)
    compileall.compile_dir(Path(dlcm_cli.__file__).parent, quiet=1)  # as installing does
    known = USUAL | ON_REQUEST
    if unknown := set(names) - set(known):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    print(f"{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}")
    for name in names or USUAL:
        print(f"\n{name}: {known[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            for line in known[name](Path(scratch)):
                print(f"  {line}", flush=True)


main(sys.argv[1:])
