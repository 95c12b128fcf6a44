"""Kemp-Benedict (2020): a cohort SEIR with a three-sector post-Keynesian economy, for the US."""
