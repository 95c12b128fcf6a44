"""A problem's free values: their bounds, scales, priors and roles among places."""
