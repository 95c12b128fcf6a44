"""The loss, its minimisers, and the Gaussian at its mode."""
