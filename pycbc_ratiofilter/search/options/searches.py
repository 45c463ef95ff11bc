"""The searches of one job, which share their data: each has a bank, injections and an output."""

import argparse
import copy
from pathlib import Path

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.flags import flag

#: Each option that lists a file for every further search, and the option that it stands for.
_LISTS = {
    "ratio_more_outputs": "output",
    "ratio_more_bank_files": "bank_file",
    "ratio_more_injection_files": "injection_file",
}


def searches_of(opt: argparse.Namespace) -> list[argparse.Namespace]:
    """The options of the separate jobs that ``opt`` stands for, by injection file."""
    lists = {name: files for name in _LISTS if (files := getattr(opt, name))}
    if not lists:
        return [opt]
    count = len(opt.ratio_more_outputs or [])
    for name, files in lists.items():
        if len(files) != count:
            raise InputError(
                f"{flag(name)} names {len(files)} files, and --ratio-more-outputs {count}. "
                "Give one for each further output."
            )
    if len(lists) == 1:
        raise InputError(
            "--ratio-more-outputs needs --ratio-more-bank-files or --ratio-more-injection-files."
        )
    searches = [copy.copy(opt) for _ in range(count + 1)]
    for search in searches:
        vars(search).update(dict.fromkeys(_LISTS))
    for number, search in enumerate(searches[1:]):
        vars(search).update({_LISTS[name]: files[number] for name, files in lists.items()})
        search.psd_output = None
    outputs = [Path(search.output).resolve() for search in searches if search.output]
    if repeated := [path for path in outputs if outputs.count(path) > 1]:
        raise InputError(f"--ratio-more-outputs: two searches would write {repeated[0]}.")
    order = [search.injection_file for search in searches]
    return sorted(searches, key=lambda search: order.index(search.injection_file))
