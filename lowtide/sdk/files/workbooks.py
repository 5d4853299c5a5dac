"""A workbook's sheets as text.

They are read in a process of their own, with a cap on its memory. The library lays out a sheet's whole rectangle and
copies each shared text before anything can be measured, and it aborts its process if that fails.
"""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import IO

from lowtide.errors import InvalidInputError
from lowtide.sdk.files.size_limits import SizeLimits

_SCRIPT = Path(__file__).with_name("workbook_process.py")
_FREE_MEMORY = 512 << 20
_MEMORY_PER_BYTE = 24


def read_sheets(file: IO[bytes], sheet: str | None, size_limits: SizeLimits) -> dict[str, list[list[str]]]:
    """The rows of the sheet of this name, or of each."""
    size = _unpacked_size(file)
    size_limits.check_bytes(size)
    memory = _FREE_MEMORY + _MEMORY_PER_BYTE * size
    request = json.dumps({"sheet": sheet, "memory": memory, "cells": size_limits.max_cells_in_memory(size)})
    # Without -P, this folder's modules would hide the standard library's.
    process = subprocess.run([sys.executable, "-P", _SCRIPT, request], stdin=file, capture_output=True, check=False)
    answer = {} if process.returncode else json.loads(process.stdout)
    if not answer or "limit exceeded" in answer.get("fault", ""):  # Newer versions of the library have one too.
        raise InvalidInputError(
            f"the workbook is damaged, or takes over {memory >> 20:,} MB to open, as it does with a stray cell far "
            "from the table; save the table as CSV"
        )
    if "fault" in answer:
        raise _unreadable(answer["fault"])
    if "names" in answer:
        raise InvalidInputError(f"there is no sheet {sheet!r}, only {', '.join(map(repr, answer['names']))}")
    if "shape" in answer:
        rows, columns = answer["shape"]
        size_limits.check_table(rows, columns, size, in_memory=True)
    sheets: dict[str, list[list[str]]] = answer["sheets"]
    return sheets


def _unpacked_size(file: IO[bytes]) -> int:
    if file.read(2) != b"PK":
        return file.seek(0, io.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            return sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise _unreadable(str(error)) from error


def _unreadable(cause: str) -> InvalidInputError:
    return InvalidInputError(f"it is no workbook that can be read ({cause}); if it is a zip, unpack it")
