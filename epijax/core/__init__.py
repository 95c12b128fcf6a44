"""Models, schedules, solvers and run-time set-up: everything the verbs share."""
