"""The errors that the package raises on purpose."""

import difflib
from collections.abc import Iterable


class BilevelError(Exception):
    """Base of every error raised on purpose."""


class ModelError(BilevelError, ValueError):
    """The model is malformed, or outside what the chosen method can solve."""


class OptionError(BilevelError, ValueError):
    """An option is unknown or has a value that cannot be honoured."""


class FormatError(BilevelError, ValueError):
    """A file cannot be read."""

    def __init__(self, path: object, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)
        self.path, self.cause, self.line = str(path), cause, line

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}"


class SubsolverError(BilevelError, RuntimeError):
    """The MIP solver underneath failed, or gave an answer that does not check out."""


class Inconclusive(Exception):
    """A method cannot go on, though another may. It never reaches the user."""


GIVES_UP = (BilevelError, Inconclusive)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt word: the nearest known one, or all of them."""
    choices = list(known)
    nearest = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(choices)}"


def listing(names: Iterable[str], most: int = 5) -> str:
    """Quoted names for a message, cut short when there are many."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
