"""From data to a fitted model with standard errors: `GP`, `fit` and `leave_one_out`."""
