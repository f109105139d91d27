"""The one exception of this package."""


class FileError(ValueError):
    """A file cannot be read or written; the message is one line for the user."""

    def __init__(self, message: str) -> None:
        # File names and the messages of libraries can hold line breaks.
        super().__init__(" ".join(message.splitlines()))
