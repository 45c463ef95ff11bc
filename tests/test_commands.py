"""What holds for every command, and for the package as a whole."""

import ast
import importlib
import os
import re
import subprocess
from pathlib import Path

import pytest

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.kernels import KERNELS_VARIABLE, active_kernels

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "pycbc_ratiofilter"
#: An installed package also holds the shipped configuration files, which are no layer.
LAYERS = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")} - {"configs.d"}
LAUNCHERS = sorted((ROOT / "bin").glob("pycbc_*"))

#: A layer may import from itself and from those before it.
CORE = [
    "errors",
    "flags",
    "files",
    "heap",
    "stopwatch",
    "workers",
    "kernels",
    "stock",
    "noise",
    "waveforms",
    "planning",
    "design",
    "placement",
    "bank",
    "filtering",
    "vetoes",
    "batch",
]
#: Siblings on top of the engine: none imports another.
FRONT_ENDS = ["search", "dropin", "notebook", "live"]
ALLOWED = (
    {layer: set(CORE[: number + 1]) for number, layer in enumerate(CORE)}
    | {front_end: {front_end, *CORE} for front_end in FRONT_ENDS}
    | {
        "report": {"report", "errors", "flags", "files", "stock", "waveforms", "design", "bank"},
        "workflow": {"workflow", "errors", "flags", "files", "stock", "planning"},
        "coincidence": {"coincidence", *CORE[: CORE.index("stock") + 1]},
        "cli": {"cli", "coincidence", "report", "workflow", *CORE, *FRONT_ENDS},
        "__init__": {*CORE, *FRONT_ENDS},
    }
)


def project_imports(path):
    """The dotted names that a file imports from the package, less the package's own name."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            package, _, rest = name.partition(".")
            if package == PACKAGE.name and rest not in ("", "__version__"):
                yield rest


def ask_version(name, **variables):
    command = [name, "--version"]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)


def test_version_names_the_kernels_that_the_environment_chooses():
    chosen = ask_version("pycbc_ratio_inspiral", **{KERNELS_VARIABLE: "portable"})
    assert chosen.stdout.endswith("Kernels in use: portable\n")
    unknown = ask_version("pycbc_ratio_inspiral", **{KERNELS_VARIABLE: "sse9"})
    assert unknown.returncode == 2
    assert unknown.stderr.startswith(f"pycbc_ratio_inspiral: error: {KERNELS_VARIABLE}=sse9")


@pytest.mark.parametrize("launcher", LAUNCHERS, ids=lambda path: path.name)
def test_help_and_version(launcher, capsys):
    done = ask_version(launcher.name, PYTHONPROFILEIMPORTTIME="1")
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == [
        f"{launcher.name} (pycbc_ratiofilter) {__version__}",
        f"Kernels in use: {active_kernels().name}",
    ]
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert imported & {"pycbc", "pycbc_ratiofilter"} == {"pycbc_ratiofilter"}

    (module,) = re.findall(r'launch\("(\w+)"\)', launcher.read_text())
    command = importlib.import_module(f"{PACKAGE.name}.cli.{module}")
    with pytest.raises(SystemExit) as stopped:
        command.main(["--version"])
    assert (stopped.value.code, capsys.readouterr().out) == (0, done.stdout)
    with pytest.raises(SystemExit) as stopped:
        command.main(["--help"])
    assert stopped.value.code == 0
    assert launcher.name in capsys.readouterr().out
    parser = command.parser()
    assert parser.description
    own = [action for action in parser._actions if action.dest.startswith("ratio")]
    assert all(action.help for action in own)


@pytest.mark.parametrize("layer", sorted(LAYERS))
def test_imports_run_one_way(layer):
    allowed = ALLOWED[layer.removesuffix(".py")]
    backward = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in PACKAGE.rglob("*.py")
        if path.relative_to(PACKAGE).parts[0] == layer
        for name in project_imports(path)
        if name.partition(".")[0] not in allowed
    ]
    assert not backward


def test_the_layout_page_fits_the_tree():
    page = (ROOT / "docs/layout.md").read_text()
    table = page.partition("|---|---|\n")[2].partition("\n\n")[0]
    listed = [
        n for line in table.splitlines() for n in re.findall(r"`(\w+)/?`", line.split("|")[1])
    ]
    assert listed == [*CORE, *FRONT_ENDS, "cli"]
    assert all(f"`{room}/`" in page for room in LAYERS if not room.endswith(".py"))
    for name in re.findall(r"`([\w/]+(?:/|\.[a-z]+pp|\.pyx?))`", page):
        assert (ROOT / name).exists() or any(PACKAGE.rglob(name.rstrip("/"))), name


@pytest.mark.parametrize(
    ("room", "barred"),
    [("filtering", "bank."), ("planning", "noise.Segment"), ("planning", "kernels.")],
)
def test_the_engine_needs_no_file_and_planning_no_data(room, barred):
    # The engine's __init__ only lends BankFilters its public name.
    paths = [path for path in (PACKAGE / room).rglob("*.py") if path.name != "__init__.py"]
    assert not [name for path in paths for name in project_imports(path) if name.startswith(barred)]
