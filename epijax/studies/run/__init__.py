"""Running a study: one module for each verb."""
