import pytest
from search_inputs import write_inputs


@pytest.fixture(scope="session")
def input_folder(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("inputs"))


@pytest.fixture
def inputs(input_folder, tmp_path, monkeypatch):
    """An empty working folder in which every file of `write_inputs` is found by its name."""
    for path in input_folder.iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)
    return tmp_path
