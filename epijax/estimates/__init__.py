"""Estimates: models with draws of what is uncertain, which every verb after inference takes."""
