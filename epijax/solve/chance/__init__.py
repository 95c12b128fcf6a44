"""A flow model run by chance, with whole people."""
