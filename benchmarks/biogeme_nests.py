"""python biogeme_nests.py FILE nested|cross-nested: prints the version, the seconds after imports and the optimum."""

import sys
import time
from importlib.metadata import version

import pandas as pd
from biogeme import models
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import Beta, Variable
from biogeme.nests import (
    NestsForCrossNestedLogit,
    NestsForNestedLogit,
    OneNestForCrossNestedLogit,
    OneNestForNestedLogit,
)

began = time.perf_counter()
database = Database("swissmetro", pd.read_csv(sys.argv[1]))
modes = {1: "train", 2: "metro", 3: "car"}
beta = {name: Beta(name, 0, None, None, 0) for name in ("train", "car", "time", "cost")}
utilities = {
    code: beta.get(mode, 0)
    + (beta["time"] * Variable(f"minutes_{mode}") + beta["cost"] * Variable(f"francs_{mode}")) / 100
    for code, mode in modes.items()
}
available = {code: Variable(f"open_{mode}") for code, mode in modes.items()}
existing = Beta("existing", 1, 1, 10, 0)
if sys.argv[2] == "nested":
    nests = NestsForNestedLogit(list(modes), (OneNestForNestedLogit(existing, [1, 3], "existing"),))
    log_probability = models.lognested(utilities, available, nests, Variable("choice"))
else:
    alpha, public = Beta("alpha", 0.5, 0, 1, 0), Beta("public", 1, 1, 10, 0)
    crossed = (
        OneNestForCrossNestedLogit(existing, {1: alpha, 2: 0.0, 3: 1.0}, "existing"),
        OneNestForCrossNestedLogit(public, {1: 1 - alpha, 2: 1.0, 3: 0.0}, "public"),
    )
    nests = NestsForCrossNestedLogit(list(modes), crossed)
    log_probability = models.logcnl(utilities, available, nests, Variable("choice"))
peer = BIOGEME(database, log_probability, generate_html=False, generate_yaml=False, save_iterations=False)
peer.model_name = "nests"
results = peer.estimate()
print(version("biogeme"), time.perf_counter() - began, results.final_log_likelihood)
