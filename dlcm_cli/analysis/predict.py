"""One-step-ahead choice probabilities."""

import numpy as np
import pandas as pd

from dlcm_cli.analysis.decode import occasion_table
from dlcm_cli.design.checks import refuse_look_ahead
from dlcm_cli.estimation.fitted import Fitted


def predict(fitted: Fitted) -> pd.DataFrame:
    """Everything on a row is conditional on the person's earlier choices only."""
    sample = fitted.sample
    refuse_look_ahead(sample.spec, sample.terms, "prediction")
    if "chosen" in sample.panel.alternatives:
        raise sample.spec.error(
            ("data", "alternatives"), "an alternative called 'chosen' would clash with p_chosen. Rename it."
        )
    forecast = fitted.model.forecast(fitted.theta)
    columns = {f"p_{label}": p for label, p in zip(sample.panel.alternatives, forecast.choices, strict=True)}
    columns |= {"p_chosen": np.exp(np.minimum(forecast.log_chosen, 0.0)), "loglik": forecast.log_chosen}
    columns |= {f"class_{name}": p for name, p in zip(sample.spec.classes, forecast.classes, strict=True)}
    return occasion_table(sample, columns)
