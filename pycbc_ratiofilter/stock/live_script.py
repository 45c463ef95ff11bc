"""The installed ``pycbc_live``, in two steps between which its names can be replaced.

It is a script with no ``main``. Its imports, classes and parser are run first, without MPI, and
then the rest. The installed files are left alone.
"""

import argparse
import ast
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import pycbc

from pycbc_ratiofilter.errors import RatioFilterError
from pycbc_ratiofilter.stock.versions import TESTED_SERIES
from pycbc_ratiofilter.stock.workflow_generator import find_command

SCRIPT = "pycbc_live"
_PARSING = "args = parser.parse_args()"
#: If one of these is gone, replacing the bank, the filter or the gathering may have no effect.
_HOOKS = (
    _PARSING,
    "waveform.LiveFilterBank(",
    "LiveEventManager(args, bank)",
    "bank.table.sort(order='mchirp')",
    "list(bank[evnt.rank - 1::evnt.size - 1])",
    "LiveBatchMatchedFilter(waveforms,",
    "evnt.gather_results()",
    "StrainBuffer.from_cli(",
)
#: The script reads these options even where PyCBC, for want of FFTW, has not defined them.
_FFTW_OPTIONS = (
    "fftw_import_system_wisdom",
    "fftw_input_float_wisdom_file",
    "fftw_input_double_wisdom_file",
    "fftw_output_float_wisdom_file",
    "fftw_output_double_wisdom_file",
)


class LiveScript:
    """``pycbc_live``, defined but not yet run.

    Attributes
    ----------
    names : module
        The script's globals.
    parser : argparse.ArgumentParser
        Its options.
    """

    def __init__(self) -> None:
        path = find_command(SCRIPT)
        if path is None:
            raise RatioFilterError(f"{SCRIPT} is not on PATH. Activate PyCBC's environment.")
        self._path = path
        tree = ast.parse(Path(path).read_text())
        source = ast.unparse(tree)
        if missing := [hook for hook in _HOOKS if hook not in source]:
            raise RatioFilterError(
                f"{path} of PyCBC {pycbc.__version__} is not the one that pycbc_ratiofilter "
                f"joins: it lacks `{missing[0]}`. Install a supported PyCBC "
                f"({' or '.join(TESTED_SERIES)})."
            )
        parsing = [ast.unparse(statement) for statement in tree.body].index(_PARSING)
        before, after = tree.body[:parsing], tree.body[parsing + 1 :]
        self._rest = [statement for statement in before if not _only_defines(statement)] + after
        self.names = ModuleType(SCRIPT)
        self._execute([statement for statement in before if _only_defines(statement)])
        self.parser: argparse.ArgumentParser = self.names.parser

    def run(self, options: argparse.Namespace) -> None:
        """Run the search with these options from `parser`."""
        vars(self.names)["args"] = argparse.Namespace(
            **dict.fromkeys(_FFTW_OPTIONS) | vars(options)
        )
        # Its pool of background estimators finds the script's functions by their module's name.
        sys.modules[SCRIPT] = self.names
        self._execute(self._rest)

    def _execute(self, statements: Sequence[ast.stmt]) -> None:
        exec(compile(ast.Module(list(statements), []), self._path, "exec"), vars(self.names))


def _only_defines(statement: ast.stmt) -> bool:
    """Whether a statement leaves MPI and the state of other modules alone."""
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return "mpi4py" not in ast.unparse(statement)
    names = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
    return isinstance(statement, ast.FunctionDef | ast.ClassDef) or "parser" in names
