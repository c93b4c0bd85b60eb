"""CBC mentions a bad option only in its log and solves without it, so options are tried on it first."""

import re
import subprocess
from collections.abc import Mapping
from functools import cache
from typing import Any

from ifmarket.errors import InputError

COMPLAINT = re.compile(
    r"^.*(No match for|Short match for|Multiple matches for|is illegal for|Possible options for|valid range is).*$",
    re.MULTILINE,
)


def check_options(executable: str, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if complaint := _complaint(executable, name, str(value).strip()):
            raise InputError(f'CBC has no option "{name}", or cannot set it to {value!r}. It says: {complaint}')


@cache
def _complaint(executable: str, name: str, value: str) -> str:
    words = [f"-{name}", value] if value else [f"-{name}"]
    ran = subprocess.run(
        [executable, *words, "-quit"], stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
    )
    found = COMPLAINT.search(ran.stdout)
    return found.group().strip("<>;: ") if found else ""
