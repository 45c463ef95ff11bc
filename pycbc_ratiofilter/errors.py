"""The failures that a command reports in one message, without a traceback."""

import errno
import os
import re


class RatioFilterError(Exception):
    """A failure that the user can act on. The message names the cause and the cure."""


class InputError(RatioFilterError, ValueError):
    """A file, option or argument that cannot be used."""


class MachineError(RatioFilterError):
    """The machine lacks memory, disk space or access. The inputs may well be sound."""


_MEMORY_CURE = (
    "Ask for more memory, or use fewer processes, a smaller part of the bank or shorter segments."
)
_DISK_CURE = "Free some space, or raise the quota or `ulimit -f`."
_FILE_SYSTEM_CURE = "The file system is at fault. Try again, or use another disk."
_CURES = {
    errno.ENOMEM: _MEMORY_CURE,
    **dict.fromkeys([errno.ENOSPC, errno.EDQUOT, errno.EFBIG], _DISK_CURE),
    **dict.fromkeys([errno.EMFILE, errno.ENFILE], "Raise `ulimit -n`, or use fewer processes."),
    **dict.fromkeys([errno.EIO, errno.ESTALE], _FILE_SYSTEM_CURE),
    errno.EACCES: "Check the permissions.",
}
#: How C++, LAL, HDF5 and the loader of libraries say that memory ran out.
_NO_MEMORY = re.compile(
    r"bad_alloc|memory allocation (error|fail)|failed to map segment", re.IGNORECASE
)


def blame_machine(error: BaseException, failure: str = "") -> None:
    """Raise `MachineError` if the machine caused ``error``, and otherwise return.

    Call it before blaming an input for an exception. ``failure`` says what could not be done,
    such as "The bank x.hdf cannot be read".
    """
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, MachineError):
            raise cause
        if not isinstance(cause, RatioFilterError) and (fault := _machine_fault(cause)):
            raise MachineError(f"{failure or 'Cannot go on'}: {fault}") from error
        cause = cause.__cause__


def _machine_fault(error: BaseException) -> str | None:
    text = str(error)
    if isinstance(error, MemoryError) or _NO_MEMORY.search(text):
        return f"out of memory{f' ({text})' if text else ''}. {_MEMORY_CURE}"
    if "unable to lock file" in text or "file locking disabled" in text:
        return (
            "HDF5 cannot lock it. Close any program that is writing it or, on a file system "
            "without locks, set HDF5_USE_FILE_LOCKING=FALSE."
        )
    if isinstance(error, OSError) and error.errno in _CURES:
        place = f" ({error.filename})" if error.filename else ""
        return f"{os.strerror(error.errno)}{place}. {_CURES[error.errno]}"
    return None
