"""Haw et al. (2022): closures of an economy's sectors against an epidemic."""
