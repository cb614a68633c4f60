"""`gridflock sweep`"""


def sweep() -> None:
    raise NotImplementedError
