"""The file from which a long run resumes: a header, then a line of JSON for each piece of work."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lifestage.exceptions import InvalidParamsError
from lifestage.io.files import StrPath

_VERSION = 1


class LogFile:
    """Reads a log, or begins one. A file that is refused is left as it is.

    Args:
        path: The file.
        kind: "estimation" or "bootstrap".
        labels: The free parameters.
        more: What else the header of a new file says.

    Attributes:
        header: Its first line.
        entries: The others, as they were when it was opened.
    """

    def __init__(self, path: StrPath, kind: str, labels: list[str], **more: Any) -> None:
        self._path, self._kind, self._end = Path(path).expanduser(), kind, None
        name = f"lifestage {kind} log"
        self.header = {"format": name, "version": _VERSION, "free": labels, **more}
        self.entries: list[Any] = []
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.touch()
            content = self._path.read_bytes()
        except OSError as error:
            raise self.refused(f"cannot be written: {error.strerror}") from error
        if not content:
            self.append(self.header)
            return
        # The last line is empty, or was cut short when the run was killed.
        *lines, rest = content.split(b"\n")
        with self.reading():
            self.header, *self.entries = (json.loads(line) for line in lines if line.strip())
            if self.header["format"] != name:
                raise ValueError
            if self.header["version"] > _VERSION:
                raise self.refused("is from a newer lifestage. Upgrade to resume it")
            if self.header["free"] != labels:
                raise self.refused(f"is the log of a search over {self.header['free']}")
        self._end = len(content) - len(rest)

    def append(self, entry: dict[str, Any]) -> None:
        """Add a line."""
        with self._path.open("a", encoding="utf-8") as file:
            if self._end is not None:
                file.truncate(self._end)
                self._end = None
            file.write(json.dumps(entry) + "\n")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Refuse the file if what reads its lines inside fails."""
        try:
            yield
        except InvalidParamsError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError):
            article = "an" if self._kind[0] in "aeiou" else "a"
            raise self.refused(f"is no log of {article} {self._kind}, or is damaged") from None

    def refused(self, reason: str) -> InvalidParamsError:
        """Return the error for a file that cannot be used."""
        return InvalidParamsError(
            f"log_path {self._path} {reason}. Name another file for a new log."
        )
