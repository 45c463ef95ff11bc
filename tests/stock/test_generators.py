"""What we claim to know of a template without making it, against the template itself."""

import numpy as np
import pytest
from groups import make_templates, model_psd
from pycbc.vetoes import SingleDetPowerChisq
from searches import dense_masses

from pycbc_ratiofilter.stock.chisq_bins import UNTESTED_DOF, bin_counts

OWN_BANDS = {"f_lower": [30.0, 30.004, 31.012], "f_final": [300.0, 500.007, 2000.0]}


@pytest.mark.parametrize("approximant", ["SPAtmplt", "TaylorF2", "IMRPhenomD", "IMRPhenomXAS"])
@pytest.mark.parametrize(
    ("columns", "options"),
    [({}, {}), ({}, {"max_template_length": 9.5}), (OWN_BANDS, {"f_lower": None})],
)
def test_bands_and_durations(tmp_path, approximant, columns, options):
    if approximant == "IMRPhenomXAS" and "max_template_length" in options:
        pytest.skip("stock has no duration for this model to compare with the limit")
    masses = {name: values.astype("f4") for name, values in dense_masses(3, 2.5, 0.3).items()}
    templates = make_templates(tmp_path, {**masses, **columns}, approximant, **options)
    rows = np.arange(3)
    assert templates.ratio_filterable.all()
    bands, durations = (
        templates.source(rows).band(rows, templates.bank.delta_f),
        templates.durations(rows),
    )
    for row in rows:
        described, template = vars(templates.describe(row)), templates.bank[row]
        filled = np.flatnonzero(template.numpy()[:-1])
        assert (bands[0][row], bands[1][row]) == (filled[0], filled[-1] + 1)
        np.testing.assert_allclose(durations[row], template.params.template_duration, rtol=1e-6)
        for name in ("approximant", "f_lower", "min_f_lower", "end_frequency", "end_idx"):
            assert described[name] == getattr(template, name)


@pytest.mark.parametrize(
    ("mchirp", "f_lower", "order"), [(1.2, 20, -1), (0.26, 45, -1), (3, 30, 4), (1.2, 10, 7)]
)
def test_smooth_spatmplt_differs_from_stocks_by_scatter_alone(tmp_path, mchirp, f_lower, order):
    columns = {**dense_masses(4, mchirp), "spin1z": 0.3}
    templates = make_templates(tmp_path, columns, "SPAtmplt", f_lower, phase_order=order)
    length, rows = templates.bank.filter_length, np.arange(4)
    weights = 1 / model_psd(templates).numpy().astype(float)
    smooth = templates.source(rows).coarse(rows, templates.bank.delta_f, length)
    smooth *= templates.source(rows).amplitude_shift(np.arange(length))
    for row in rows:
        stock = templates.bank[row].numpy()
        both = weights * (stock != 0) * (smooth[row] != 0)
        power = both @ np.abs(stock) ** 2
        error = np.sqrt(both @ np.abs(stock - smooth[row]) ** 2 / power)
        assert templates.scatter(rows)[row] / 8 < error < templates.scatter(rows)[row]
        gain = abs(both @ (stock * smooth[row].conj())) / (both @ np.abs(smooth[row]) ** 2)
        assert gain == pytest.approx(1, abs=2e-5 + error**2)


def test_chisq_bins(tmp_path):
    templates = make_templates(tmp_path, dense_masses(2, 3, 0.3))
    peak = "0.72*get_freq('fSEOBNRv4Peak',params.mass1,params.mass2,0,0)**0.7"
    whole = "16 * params.mass1 / params.mass1"
    of_the_waveform = f"max({peak}, f_lower)", "9 * params.template_duration + floor(pi)"
    for expression in (peak, whole, f"max({peak}, 2)", "sqrt(20 * params.mass1)", *of_the_waveform):
        found = bin_counts(expression, templates.table, templates.describe, np.arange(2))
        evaluate = SingleDetPowerChisq.parse_option
        assert list(found) == [int(evaluate(templates.bank[row], expression)) for row in (0, 1)]
    quiet = np.ones(1, np.complex64)
    _, dof = SingleDetPowerChisq("4", 5.0).values(None, quiet, 1.0, None, np.array([0]), None)
    assert dof == [UNTESTED_DOF]
