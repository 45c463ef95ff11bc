import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Stock runs in forks of this process, and OpenMP hangs in a fork once it has started threads.
os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder beside the project that holds real strain, banks, PSDs and workloads."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the data in {folder}")
    return folder


@pytest.fixture
def always_worth_filtering(monkeypatch):
    """Keep the filters of templates whose band edges would make direct filtering the faster."""
    monkeypatch.setattr(
        "pycbc_ratiofilter.batch.search.worth_filtering", lambda group, **_: group.members >= 0
    )
