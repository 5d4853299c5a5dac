"""The script that `workbooks.py` runs: a workbook on stdin becomes JSON on stdout. It imports nothing of Lowtide."""

import json
import sys
from contextlib import suppress
from datetime import date, time
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook


def _answer(sheet: str | None, memory: int, cells: int) -> dict[str, Any]:
    with suppress(ImportError, ValueError, OSError):  # Not every system has these limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    sys.stdin.buffer.seek(0)
    book = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    if sheet and sheet not in book.sheet_names:
        return {"names": book.sheet_names}
    sheets = {}
    cell_count = 0
    for name in [sheet] if sheet else book.sheet_names:
        one = book.get_sheet_by_name(name)
        rows, columns = (last + 1 for last in one.end or (0, 0))
        cell_count += rows * columns
        if cell_count > cells:
            return {"shape": [-(-cell_count // columns), columns]}
        sheets[name] = [[_as_text(cell) for cell in row] for row in one.to_python(skip_empty_area=False)]
    return {"sheets": sheets}


def _as_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


if __name__ == "__main__":
    try:
        answer = _answer(**json.loads(sys.argv[1]))
    except CalamineError as error:
        answer = {"fault": str(error)}
    sys.stdout.write(json.dumps(answer))
