"""One small search of four detectors, which PyCBC's programs and ours both work on."""

import logging
from functools import cache
from itertools import count
from unittest.mock import patch

import h5py
import numpy as np
import pycbc.detector
import pycbc.events.coinc
import pytest
from igwn_ligolw import ligolw, utils
from igwn_ligolw.utils import process, segments
from igwn_segments import segment, segmentlist, segmentlistdict
from lal import LIGOTimeGPS
from pycbc.events.stat import PhaseTDStatistic

from benchmarks.coincidence.comparison import differences
from benchmarks.coincidence.made_up import START, Workload, write_histogram
from benchmarks.coincidence.stages import FIT, MERGE, SMOOTH
from pycbc_ratiofilter.stock.statistic import keep_detectors_apart

IFOS = ("H1", "L1", "V1", "K1")
WORKLOAD = Workload(14, 60, ifos=IFOS, seconds=120, files=3, signals=6, silent=0.1)
_DETECTOR = cache(pycbc.detector.Detector)


@pytest.fixture(autouse=True)
def quick_and_tidy(monkeypatch):
    """PyCBC builds its detectors anew for every template, and adds a log handler for every run."""
    monkeypatch.setattr(pycbc.detector, "Detector", _DETECTOR)
    monkeypatch.setattr(pycbc.events.coinc, "Detector", _DETECTOR)
    root = logging.getLogger()
    monkeypatch.setattr(root, "handlers", list(root.handlers))
    monkeypatch.setattr(root, "level", root.level)


def mended_signal_rate(statistic, singles, shift, to_shift, rate=PhaseTDStatistic.logsignalrate):
    """tests/stock/test_statistic.py holds this cure of PyCBC's fault against a histogram."""
    if len(singles) > 2:
        keep_detectors_apart(statistic, len(shift))
    return rate(statistic, singles, shift, to_shift)


class Search:
    """The inputs of every stage, each made by our command from the stage before."""

    def __init__(self, folder):
        self.folder, self._numbers = folder, count()
        self.bank, self.jobs = WORKLOAD.write(folder)
        self.vetoes = write_vetoes(folder / "vetoes.xml", H1=[(10, 22.5)], L1=[(70, 80), (20, 30)])
        self.merged = {ifo: self.ours(MERGE, **self.merging(ifo)) for ifo in IFOS}
        self.fits = {ifo: self.ours(FIT, **self.fitting(ifo)) for ifo in IFOS}
        self.smoothed = {ifo: self.ours(SMOOTH, **self.smoothing(ifo)) for ifo in IFOS}
        self.histograms = [
            write_histogram(folder / f"{''.join(ifos)}.hdf", ifos)
            for ifos in (("H1", "L1"), ("H1", "V1"), ("H1", "L1", "V1"))
        ]

    def merging(self, ifo="H1", **options):
        return {"trigger_files": self.jobs[ifo], "bank_file": self.bank} | options

    def fitting(self, ifo="H1", **options):
        files = {"trigger_file": self.merged[ifo], "bank_file": self.bank, "ifo": ifo}
        fit = {"fit_function": "exponential", "sngl_ranking": "newsnr", "stat_threshold": 5.1}
        return files | fit | options

    def smoothing(self, ifo="H1", **options):
        files = {"template_fit_file": self.fits[ifo], "bank_file": self.bank}
        space = {"fit_param": ["mchirp", "eta"], "log_param": ["True", "False"]}
        return files | space | {"smoothing_width": [0.9, 0.2]} | options

    def finding(self, ifos=("H1", "L1"), **options):
        return {
            "trigger_files": [self.merged[ifo] for ifo in ifos],
            "template_bank": self.bank,
            "pivot_ifo": ifos[0],
            "fixed_ifo": ifos[1],
            "coinc_threshold": 0.002,
            "timeslide_interval": 0.1,
            "sngl_ranking": "newsnr",
            "ranking_statistic": "exp_fit",
            "statistic_files": [*self.smoothed.values(), *self.histograms],
        } | options

    def new_path(self):
        return self.folder / f"file-{next(self._numbers)}.hdf"

    def ours(self, stage, **options):
        output = self.new_path()
        assert stage.run_ours(output, options) == 0
        return output

    def stock(self, stage, **options):
        with patch.object(PhaseTDStatistic, "logsignalrate", mended_signal_rate):
            stage.run_stock(output := self.new_path(), options)
        return output

    def agreed(self, stage, **options):
        """Our file, once it is known to equal PyCBC's."""
        ours = self.ours(stage, **options)
        assert differences(ours, self.stock(stage, **options)) == []
        return ours

    def edited(self, path, changes):
        """A copy in which each named dataset is replaced, or with None deleted."""
        (copy := self.new_path()).write_bytes(path.read_bytes())
        with h5py.File(copy, "r+") as file:
            for name, values in changes.items():
                old = file[name][()] if callable(values) else None
                file.pop(name, None)
                if values is not None:
                    file[name] = values(old) if callable(values) else np.asarray(values)
        return copy


def write_vetoes(path, **spans):
    document = ligolw.Document()
    document.appendChild(ligolw.LIGO_LW())
    lists = segmentlistdict()
    for ifo, pairs in spans.items():
        times = [[LIGOTimeGPS(START + edge) for edge in pair] for pair in pairs]
        lists[ifo] = segmentlist(segment(*pair) for pair in times)
    row = process.register_to_xmldoc(document, "test", {})
    with segments.LigolwSegments(document, row) as tables:
        tables.insert_from_segmentlistdict(lists, "vetoes")
    utils.write_filename(document, str(path))
    return path


@pytest.fixture(scope="session")
def made_up(tmp_path_factory):
    handlers = list(logging.getLogger().handlers)
    search = Search(tmp_path_factory.mktemp("coincidence"))
    logging.getLogger().handlers = handlers
    return search
