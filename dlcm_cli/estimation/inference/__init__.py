"""What can be said about an optimum: errors, intervals, identification and warnings."""
