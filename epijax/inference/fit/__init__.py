"""The best values for a problem, and how well the data determine them."""
