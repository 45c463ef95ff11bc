"""The parts of the build that pyproject.toml cannot state."""

from pathlib import Path

from setuptools import setup

setup(scripts=sorted(str(path) for path in Path("bin").glob("pycbc_*")))
