"""Reading taps and train times from plain tables, GTFS and TIDES."""
