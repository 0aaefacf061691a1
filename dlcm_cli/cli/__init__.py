"""A file per command. Each parses its options, calls the API and prints; the API loads only when it is called."""
