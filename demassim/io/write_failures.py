"""What to tell someone whose output could not be written."""

import errno
import os
from pathlib import Path

from demassim.core.errors import OutputError

OUT_OF_ROOM = (errno.EFBIG, errno.ENOSPC, errno.EDQUOT)
_FULL = "Free some space, or choose another place."
_CLOSED = "Check the folder's permissions and that the file is not in use, or choose another place."
_FIXES = {
    errno.EFBIG: "It is over the size limit of the drive (4 GB on FAT32) or of `ulimit -f`. "
    "Choose another drive, or raise the limit.",
    errno.ENOSPC: _FULL,
    errno.EDQUOT: _FULL,
    errno.ENAMETOOLONG: "Choose a shorter name or path.",
    errno.EROFS: "Choose another place.",
    errno.EACCES: _CLOSED,
    errno.EPERM: _CLOSED,
    errno.EBUSY: _CLOSED,
}
_UNKNOWN = "Check that the disk is not full and allows a file of this size, or choose another place."


def not_written(path: Path | str, cause: str, number: int | None = None) -> OutputError:
    """`number` is the system's for the error. GDAL gives at most the system's words, somewhere in its `cause`."""
    fixes = (fix for each, fix in _FIXES.items() if each == number or os.strerror(each) in cause)
    return OutputError(f"{path}: it could not be written ({cause}). {next(fixes, _UNKNOWN)}")
