"""A CSV file that grows during a run."""

from contextlib import suppress
from pathlib import Path

from lossyloop.launch.record.folders import cannot_write, writing_to


class RowFile:
    """Unbuffered, so a kill loses no row. After a failure it holds whole rows, and takes none."""

    def __init__(self, path: Path, header: str) -> None:
        self.failure: str | None = None
        self._path = path
        self._size = 0
        with writing_to(path):
            self._file = path.open("wb", buffering=0)
        self.append(f"{header}\n")

    def append(self, rows: str) -> bool:
        """Whether they were written."""
        if self.failure:
            return False
        content = rest = rows.encode()
        try:
            while rest:  # a write that fills the disk takes a part, and only the next one fails
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self.failure = cannot_write(self._path, error)
            with suppress(OSError):
                self._file.truncate(self._size)
            return False
        self._size += len(content)
        return True

    def close(self) -> None:
        self._file.close()
