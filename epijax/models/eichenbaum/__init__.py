"""Eichenbaum, Rebelo and Trabandt (2021): SIR with households who avoid infection."""
