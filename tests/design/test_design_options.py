import argparse

import pytest

from pycbc_ratiofilter.design.options import DesignOptions, add_design_options
from pycbc_ratiofilter.errors import InputError


def parse(line):
    parser = argparse.ArgumentParser()
    add_design_options(parser)
    return DesignOptions.from_cli(parser.parse_args(line.split()))


def test_options_reach_their_fields():
    assert parse("") == DesignOptions(1e-4, None, 10, 500, 1e-3)
    assert parse("--ratio-tolerance 1e-4") == DesignOptions(1e-4)
    assert parse(
        "--ratio-design paper --ratio-paper-duration-spread 3 --ratio-paper-group-size 7 "
        "--ratio-paper-amplitude-threshold 0.01"
    ) == DesignOptions(1e-4, "paper", 3, 7, 0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--ratio-tolerance 1e-6", "unreachable in single precision"),
        ("--ratio-tolerance 0", "unreachable in single precision"),
        ("--ratio-tolerance -1", "out of range"),
        ("--ratio-tolerance nan", "out of range"),
        ("--ratio-tolerance 5", "out of range"),
        ("--ratio-paper-group-size 9", "Add --ratio-design paper"),
        ("--ratio-design least-squares --ratio-paper-duration-spread 9", "Add --ratio-design"),
        ("--ratio-design paper --ratio-tolerance 1e-3", "does not bind"),
        ("--ratio-design paper --ratio-paper-group-size 0", "group-size 0 is out of range"),
        ("--ratio-design paper --ratio-paper-amplitude-threshold inf", "out of range"),
    ],
)
def test_unusable_options_are_refused(line, message):
    with pytest.raises(InputError, match=message):
        parse(line)
