"""Puts agents on other hosts."""
