"""Writing files without ever losing one."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name and link of one file."""
    status = path.stat()
    return status.st_dev, status.st_ino


class Outputs:
    """The files that one run writes."""

    def __init__(self, inputs: Iterable[Path], force: bool) -> None:
        self.inputs = {_identity(path) for path in inputs if path.exists()}
        self.force = force
        self.claimed: set[Path] = set()

    def claim(self, path: Path) -> Path:
        """Check, before any work is done, that `path` may be written."""
        if path.exists() and _identity(path) in self.inputs:
            raise ValueError(f"{path} is an input, which is never overwritten; choose another name")
        if path.resolve() in self.claimed:
            raise ValueError(f"{path} is already another output of this run; choose another name")
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is a folder or a device; give a file name")
        if os.path.lexists(path) and not self.force:
            raise ValueError(f"{path} exists; use --force to overwrite it")
        self.claimed.add(path.resolve())
        return path

    @contextlib.contextmanager
    def writing(self, path: Path, verify: Callable[[Path], None] | None = None) -> Iterator[BinaryIO]:
        """A file that takes its name only once it is whole."""
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f".torchscad-{secrets.token_hex(6)}.part")
        try:
            with temporary.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if verify:
                verify(temporary)
            if os.path.lexists(path) and not self.force:
                raise ValueError(f"{path} appeared during the run; use --force to overwrite it")
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
