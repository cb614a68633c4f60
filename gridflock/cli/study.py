"""`gridflock study`"""


def study() -> None:
    raise NotImplementedError
