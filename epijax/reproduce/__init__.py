"""`epijax reproduce`: each paper's published figures, recomputed. There is one module a paper."""
