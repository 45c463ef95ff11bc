"""What stock/statistic.py assumes. tests/coincidence compares its results with PyCBC's programs."""

import inspect
import re

from pycbc.events import stat

from pycbc_ratiofilter.stock.statistic import BATCHED_FEATURES, BATCHED_STATISTICS


def test_every_statistic_and_feature_has_a_fast_path():
    assert set(stat.statistic_dict) == BATCHED_STATISTICS
    assert set(stat._allowed_statistic_features) == BATCHED_FEATURES


def test_the_statistics_remember_no_more_of_the_current_template_than_we_set():
    remembered = set(re.findall(r"self\.(curr_\w+)", inspect.getsource(stat)))
    assert remembered == {"curr_tnum", "curr_mchirp", "curr_ifo"}
