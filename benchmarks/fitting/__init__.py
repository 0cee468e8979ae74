"""`fit` and `leave_one_out` beside dense algebra and GPBoost."""
