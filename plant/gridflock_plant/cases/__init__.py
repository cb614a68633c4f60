"""Case readers."""
