"""Writing files so that a reader never meets half of one."""

import os
import secrets
from pathlib import Path

from levysde.errors import SetupError
from levysde.support.text import printable


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace the file in one step. If that fails, the old one is left as it was."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise SetupError(
            f"{printable(str(path))} cannot be written: {error.strerror}. "
            "Free some space, or choose another folder."
        ) from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()
