"""Forward-looking paths, solved for all periods at once."""
