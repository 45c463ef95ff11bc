"""Copy the shipped searches, the overlay and the demo into a folder, to use or edit them."""

import argparse
from pathlib import Path

from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output, check_writable

NAME = "pycbc_ratio_copy_configs"
#: In a clone this is a link to workflow_configs/. The dot keeps it from counting as a package.
_SHIPPED = Path(__file__).parents[1] / "configs.d"


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=NAME, description=__doc__)
    add_version_option(parser)
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        default="workflow_configs",
        help="Where to put them. Default: %(default)s, as the manual's commands expect.",
    )
    return parser


def _copy(folder: Path) -> None:
    files = {
        folder / path.relative_to(_SHIPPED): path.read_bytes()
        for path in sorted(_SHIPPED.rglob("*"))
        if path.suffix in (".ini", ".def", ".py")
    }
    for path, content in files.items():
        check_writable(path, "The copy")
        if path.exists() and path.read_bytes() != content:
            raise InputError(
                f"{path} differs from the shipped file, so nothing was copied. Name another folder."
            )
    for path, content in files.items():
        with atomic_output(path) as draft:
            draft.write_bytes(content)
    print(f"Wrote {len(files)} files to {folder}")


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    return run_command(NAME, lambda: _copy(opt.folder))
