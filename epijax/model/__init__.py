"""What a model is: parameters, schedules, triggers, and the trajectory that a run gives."""
