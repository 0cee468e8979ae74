def warn_if_unresolved(outcome, time=None): return False
