"""Points → maximin order → pattern → supernodes. Nothing here knows a kernel."""
