"""Any file or DataFrame to a Table of typed columns. Nothing here knows a model."""
