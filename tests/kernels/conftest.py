import pytest

from pycbc_ratiofilter import kernels as dispatch


@pytest.fixture(params=dispatch.instruction_sets())
def kernels(request, monkeypatch):
    monkeypatch.setenv(dispatch.KERNELS_VARIABLE, request.param)
    assert dispatch.active_kernels().name == request.param
    return dispatch.active_kernels()
