"""The commands' messages, put in a job's terms."""

import os
import re
from pathlib import Path

from demassim.jobs.job import Assess, Drape, Osm, Survey, Terrain

_KEYS = {key for record in (Survey, Terrain, Assess, Drape, Osm) for key in record.model_fields}
_FLAG = re.compile(
    r"(?<!\S)([Pp]ass )?--([a-z]+(?:-[a-z]+)*)"
    r"(?: (off|offset|drape|auto|union|dsm|replace|ft|us-ft|cm|mm|m|(?<=--trust )(?:survey|model)"
    r"|stable-only|(?<=--accept )[a-z,]+))?\b"
)


def with_keys(message: str) -> str:
    """A job has keys where a command has flags."""

    def as_key(match: re.Match[str]) -> str:
        key = match[2].replace("-", "_")
        verb = {"pass ": "set ", "Pass ": "Set "}.get(match[1], "")
        return f"{verb}`{key}{f': {match[3]}' if match[3] else ''}`" if key in _KEYS else match[0]

    return _FLAG.sub(as_key, message).replace(" with -o.", " in the job file.").replace("Give -o a", "Give it a")


def for_the_record(message: str, folder: Path) -> str:
    """With paths from the job's folder, so that what is stored does not depend on where the run was started."""
    starts = "|".join(re.escape(f"{each}{os.sep}") for each in (folder.resolve(), folder.absolute(), folder))
    return with_keys(re.sub(rf"(?<![^\s('\"])(?:{starts})", "", message))
