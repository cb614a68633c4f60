"""Judging a run, and what it leaves on disk."""
