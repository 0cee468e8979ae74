"""The ready model `GP`: its data, its prior and its predictions."""
