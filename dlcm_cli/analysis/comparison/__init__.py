"""Fits set against each other: ranks by AIC and BIC, and likelihood-ratio tests."""
