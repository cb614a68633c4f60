"""`gridflock compose`"""


def compose() -> None:
    raise NotImplementedError
