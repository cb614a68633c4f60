"""Failures that are reported to a person as one message, with no traceback."""


class GridflockError(Exception):
    """Something went wrong that is not the input's fault. The exit status is 1."""

    exit_status = 1


class InputError(GridflockError):
    """A file, flag or request is wrong. The message names the place and the cause."""

    exit_status = 2
