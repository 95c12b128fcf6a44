"""Running a model: time steps, perfect-foresight paths and steady states."""
