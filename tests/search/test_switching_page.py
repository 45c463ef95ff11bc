import os
import re
import subprocess
import sys
from pathlib import Path

from searches import search_attributes

from pycbc_ratiofilter.cli import inspiral

PAGE = (Path(__file__).parents[2] / "docs" / "switching.md").read_text()


def test_the_example_runs_and_its_output_is_as_described(inputs):
    (script,) = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "-ec", script], env={**os.environ, "PATH": path}, check=True)
    recorded = search_attributes("ratio.hdf")
    assert recorded["designed_filters"] == 40
    assert recorded["self_check_triggers"] > 0
    table = PAGE.partition("| Attribute |")[2].partition("\n\n")[0]
    names = re.findall(r"`(\w+)`", " ".join(row.split("|")[1] for row in table.splitlines()))
    assert set(names) - set(recorded) == {"user_tag"}


def test_every_option_named_exists():
    named = set(re.findall(r"--[a-z][a-z-]*[a-z](?![-a-z*])", PAGE))
    assert named - set(inspiral.parser()._option_string_actions) == set()
