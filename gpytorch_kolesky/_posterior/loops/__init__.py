"""The compiled loops of the posterior's factor."""
