"""Models that are written as flows between compartments."""
