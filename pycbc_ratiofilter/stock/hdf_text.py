"""A guard against the one kind of damage on which PyCBC's bank reader never returns.

PyCBC needs a bank's ``parameters`` attribute as text of variable length. HDF5 keeps such text in
a "global heap" that no checksum covers, and loops for ever on a heap entry of size zero. That
loop is in C, so no signal or timeout in Python ends it, and no library offers a check.
"""

import struct
from pathlib import Path

from pycbc_ratiofilter.errors import InputError

#: PyCBC and we write the attribute before any data, which puts its heap near the file's start.
_SEARCHED_BYTES = 2**15
_SIGNATURE = b"GCOL\x01"
#: The heap's own header and each entry's: an entry's number first, and the size last.
_HEADER = struct.Struct("<H6xQ")


def check_text_heap(path: str | Path) -> None:
    """Raise `InputError` if reading the text attributes of an HDF file would hang."""
    with Path(path).open("rb") as file:
        content = file.read(_SEARCHED_BYTES)
    start = content.find(_SIGNATURE)
    if not 0 <= start <= len(content) - _HEADER.size:
        return
    end = min(start + _HEADER.unpack_from(content, start)[1], len(content))
    position = start + _HEADER.size
    while position + _HEADER.size <= end:
        number, size = _HEADER.unpack_from(content, position)
        # Entry 0 is the free space, whose size counts its header. Others are padded to 8 bytes.
        step = _HEADER.size + -(-size // 8) * 8 if number else size
        if not step:
            raise InputError(
                f"The bank {path} is damaged in its list of columns. Copy it again, or remake it."
            )
        position += step
