"""The warning about an untested PyCBC, and the differences between the tested ones."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pycbc
import pytest
from packaging.requirements import Requirement

import pycbc_ratiofilter
from pycbc_ratiofilter.cli import make_workflow
from pycbc_ratiofilter.stock.versions import TESTED_SERIES, is_tested, warn_if_untested

ROOT = Path(__file__).resolve().parents[2]

# Prints the number of warnings that each statement logs, as the first use of the package.
FIRST_USES = """
import logging, sys
import pycbc
pycbc.__version__ = "2.12.dev0"
class Collect(logging.Handler):
    def emit(self, record):
        if "not with this version, 2.12.dev0" in record.getMessage():
            warnings.append(record)
logging.root.addHandler(Collect())
for statement in sys.argv[1:]:
    for name in [name for name in sys.modules if name.startswith("pycbc_ratiofilter")]:
        if ".kernels" not in name:  # A compiled module cannot be loaded twice.
            del sys.modules[name]
    warnings = []
    exec(statement)
    print(len(warnings))
"""


@pytest.mark.parametrize("version", ["2.10.0", "2.11.0", "2.11.3"])
def test_a_tested_release_gets_no_warning(version, monkeypatch, caplog):
    monkeypatch.setattr(pycbc, "__version__", version)
    warn_if_untested()
    assert not caplog.records


@pytest.mark.parametrize("version", ["2.9.0", "2.1.0", "2.110.0", "2.12.0", "2.11.dev0", "0.0a9"])
def test_any_other_version_gets_a_warning(version, monkeypatch, caplog):
    monkeypatch.setattr(pycbc, "__version__", version)
    warn_if_untested()
    (message,) = caplog.messages
    assert f"PyCBC 2.10 and 2.11, not with this version, {version}." in message


def test_every_command_and_library_entry_warns_once():
    # These only read or copy files, and the comparison is the check that the warning advises.
    exempt = "compare", "compare_coincs", "check_audit", "copy_configs"
    commands = [
        f"import pycbc_ratiofilter.cli.{path.stem}"
        for path in (ROOT / "pycbc_ratiofilter/cli").glob("*.py")
        if "\ndef main(" in path.read_text() and path.stem not in exempt
    ]
    # The exception class and the settings hold none of PyCBC's behaviour.
    names = set(pycbc_ratiofilter.__all__) - {"InputError", "DesignOptions"}
    uses = [*commands, *(f"from pycbc_ratiofilter import {name}" for name in sorted(names))]
    uses += ["import pycbc_ratiofilter.workflow", "; ".join(uses)]
    counts = subprocess.check_output([sys.executable, "-c", FIRST_USES, *uses], text=True)
    assert dict(zip(uses, counts.split(), strict=True)) == dict.fromkeys(uses, "1")


def test_pip_accepts_the_tested_series_and_no_other():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (wanted,) = (each for each in map(Requirement, project["dependencies"]) if each.name == "pycbc")
    releases = [f"2.{minor}.0" for minor in range(30)]
    assert list(wanted.specifier.filter(releases)) == [f"{each}.0" for each in TESTED_SERIES]
    assert is_tested(pycbc.__version__)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--run-locally", "1"], "--plan-now is for Pegasus"),
        ([], "--plan-now needs pegasus-plan"),
    ],
)
def test_plan_now_is_guarded_as_submit_now_is(more, message, tmp_path, monkeypatch, capsys):
    parser = make_workflow.parser()
    if "--plan-now" not in parser.format_usage():
        parser.add_argument("--plan-now", action="store_true")
    monkeypatch.setattr(make_workflow, "parser", lambda: parser)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    arguments = ["--workflow-name", "w", "--config-files", "w.ini", "--plan-now", *more]
    assert make_workflow.main(arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
