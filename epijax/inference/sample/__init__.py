"""Posteriors: a problem as a NumPyro model, and the samplers that explore it."""
