import gc
import os
import sys
from functools import lru_cache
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


#: Each worker takes whole files, in order. A long one taken last would leave the others idle.
LONGEST_FILES = """
    workflow/test_search filtering/test_workloads live/test_live_command workflow/test_generation
    workflow/test_refusals filtering/test_awkward_data search/test_stock_options
    bank/test_bank_commands search/test_checkpoint search/test_rough_templates
    workflow/test_compressed live/test_live_filter coincidence/test_against_pycbc
    vetoes/test_vetoes_against_stock benchmarks/test_harness benchmarks/test_losses
""".split()  # noqa: SIM905


def pytest_collection_modifyitems(items):
    places = {f"tests/{name}.py": place for place, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.nodeid.partition("::")[0], len(places)))


def pytest_collection_finish():
    # Most searches here start from the same random numbers, which take a fifth of a small one.
    if "pycbc.strain" in sys.modules:
        from pycbc.noise import reproduceable

        reproduceable.block = lru_cache(maxsize=6)(reproduceable.block)
    # Otherwise each full collection, also in every fork, visits all that PyCBC has imported.
    gc.freeze()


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
