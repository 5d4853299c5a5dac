"""The outcome of one check."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from lowtide.errors import printable

Status: TypeAlias = Literal["ok", "skip", "warn", "fail"]


@dataclass(frozen=True)
class Finding:
    """`check` is the kind of thing that was looked at, and `subject` which one, where there are several."""

    status: Status
    check: str
    subject: str
    detail: str
    cure: str = ""

    def line(self) -> str:
        """As it is printed for people."""
        status = self.status.upper() if self.status == "fail" else self.status
        name = f"{self.check} {self.subject}".strip()
        return printable(f"{status:4}  {name:26}  {self.detail}" + (f"; {self.cure}" if self.cure else ""))
