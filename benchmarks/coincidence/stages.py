"""The four stages: each one's two programs, and the running of either in this process."""

import runpy
import shutil
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import h5py

from pycbc_ratiofilter.flags import flag


class Stage(NamedTuple):
    module: str
    stock: str
    output_option: str

    @property
    def ours(self) -> str:
        return f"pycbc_ratio_{self.module}"

    def words(self, output: Path, options: dict[str, Any]) -> list[str]:
        """True is a flag, a list or tuple is several values, and None is left out."""
        words = [self.output_option, str(output)]
        for name, value in options.items():
            if value is not None:
                several = isinstance(value, list | tuple)
                values = () if value is True else value if several else (value,)
                words += [flag(name), *map(str, values)]
        return words

    def run_ours(self, output: Path, options: dict[str, Any]) -> int:
        main = import_module(f"pycbc_ratiofilter.cli.{self.module}").main
        return main(self.words(output, options))

    def run_stock(self, output: Path, options: dict[str, Any]) -> int:
        run_script(self.stock, self.words(output, options))
        return 0


def run_script(name: str, words: list[str]) -> None:
    """Run one of PyCBC's programs here, and close the files that it leaves open."""
    script = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
    with patch.object(sys, "argv", [script, *words]):
        variables = runpy.run_path(script, run_name="__main__")
    for value in variables.values():
        if isinstance(value, h5py.File):
            value.close()


MERGE = Stage("merge_triggers", "pycbc_coinc_mergetrigs", "--output-file")
FIT = Stage("fit_by_template", "pycbc_fit_sngls_by_template", "--output")
SMOOTH = Stage("smooth_fits", "pycbc_fit_sngls_over_multiparam", "--output")
FIND = Stage("find_coincs", "pycbc_coinc_findtrigs", "--output-file")
