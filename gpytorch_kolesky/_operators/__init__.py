"""The LinearOperator subclasses, one per file."""
