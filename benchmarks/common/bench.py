"""Timing PyCBC and ratio searches side by side."""

import hashlib
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.common import banks, catalogue
from benchmarks.common.banks import Table
from benchmarks.common.runs import Options, Run, arguments, command, run, stock_fft
from benchmarks.common.workloads import Workload, compare_searches
from pycbc_ratiofilter.errors import RatioFilterError
from pycbc_ratiofilter.report.comparison_summary import as_record
from pycbc_ratiofilter.report.triggers import read_triggers

STOCK, RATIO = "pycbc_inspiral", "pycbc_ratio_inspiral"
WAYS = ("stored_filters", "designed_filters", "direct_filters")
STAGE_PREFIX = "seconds_"
KERNELS_VARIABLE = "PYCBC_RATIOFILTER_KERNELS"


@dataclass(frozen=True)
class Timing:
    """A search of many templates, and the same search of one."""

    whole: Run
    single: Run
    templates: int

    @property
    def seconds_per_template(self) -> float:
        added = self.whole.seconds - self.single.seconds
        if added <= 0:
            raise RatioFilterError(
                f"{self.templates} templates took no longer than one ({self.whole.output}). "
                "Time more templates, or use a quieter machine."
            )
        return added / (self.templates - 1)


@dataclass
class Bench:
    """Runs searches in a folder, and each distinct one once, so that cases share their timings."""

    folder: Path
    #: Each command is run this many times, and the quickest counts.
    repeats: int = 1
    #: Whether to let FFTW plan, which takes minutes and makes PyCBC three times as fast.
    plan_fftw: bool = False
    fft: str = field(init=False)
    _runs: dict[str, Run] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.fft = stock_fft(self.folder)

    def bank_file(self, table: Table) -> Path:
        digest = _digest([(name, values.tolist()) for name, values in table.items()])
        return banks.write_bank(self.folder / f"bank-{banks.size(table)}-{digest}.hdf", table)

    def build(self, options: Options, table: Table) -> Run:
        """Make the ratio bank for a search."""
        build_options = {
            "bank_file": self.bank_file(table),
            **{name: options[name] for name in ("approximant", "low_frequency_cutoff")},
            "sample_rate": options["sample_rate"],
            "enable_bank_start_frequency": options.get("enable_bank_start_frequency"),
            "psd_model": options.get("fake_strain", catalogue.NOISE),
        }
        name = "pycbc_ratio_build_bank"
        return self._run_once(name, [command(name), *arguments(build_options)], 1, {})

    def search_words(self, program: str, options: Options, bank: Path) -> list[str]:
        """The command line of a search, less its output."""
        options = options | {
            "bank_file": bank,
            "processing_scheme": "mkl:1" if self.fft == "mkl" else "cpu:1",
        }
        if program == STOCK and self.fft == "fftw" and self.plan_fftw:
            options["fftw_measure_level"] = 1
        return [command(program), *arguments(options)]

    def search(self, program: str, options: Options, bank: Path, kernels: str = "") -> Run:
        words = self.search_words(program, options, bank)
        environment = {KERNELS_VARIABLE: kernels} if kernels else {}
        return self._run_once(program, words, self.repeats, environment)

    def time(
        self,
        program: str,
        options: Options,
        table: Table,
        *,
        prebuilt: bool = False,
        kernels: str = "",
        single: Table | None = None,
    ) -> Timing:
        """Time a search of ``table``, and of ``single``, by default its median template."""
        bank = self.build(options, table).output if prebuilt else self.bank_file(table)
        one = self.bank_file(single or banks.middle(table, 1))
        baseline = self.search(program, options, one)
        return Timing(self.search(program, options, bank, kernels), baseline, banks.size(table))

    def speed_up(
        self,
        workload: Workload,
        table: Table,
        *,
        prebuilt: bool = True,
        kernels: str = "",
        stock_templates: Table | None = None,
    ) -> dict[str, Any]:
        """PyCBC's time per added template over ours, with all that the same runs show."""
        options = workload.options
        sample = stock_templates or banks.rows(
            table, banks.spread_rows(table, workload.stock_templates)
        )
        ours = self.time(RATIO, options, table, prebuilt=prebuilt, kernels=kernels)
        stock = self.time(STOCK, options, sample, single=banks.middle(table, 1))
        expected = stock.whole.output
        if options.get("keep_loudest_interval"):
            expected = catalogue.without_outranked(options, expected, ours.whole.output)
        comparison = compare_searches(options, expected, ours.whole.output, self.bank_file(sample))
        triggers = read_triggers(ours.whole.output)
        analysed = triggers.coverage["search/end_time"] - triggers.coverage["search/start_time"]
        return {
            "speed_up": stock.seconds_per_template / ours.seconds_per_template,
            "stock": _side(stock, analysed.sum()),
            "ratio": _side(ours, analysed.sum()),
            "build_seconds": self.build(options, table).seconds if prebuilt else None,
            "ways": {way: int(triggers.attributes[way]) for way in WAYS},
            "stage_seconds": {
                name.removeprefix(STAGE_PREFIX): float(seconds)
                for name, seconds in triggers.attributes.items()
                if name.startswith(STAGE_PREFIX)
            },
            "agreement": as_record(comparison),
        }

    def _run_once(
        self, name: str, words: list[str], repeats: int, environment: dict[str, str]
    ) -> Run:
        key = _digest([words, environment])
        if key not in self._runs:
            output = self.folder / f"{name}-{key}.hdf"
            words = [*words, "--output", str(output)]
            runs = [run(words, output, environment=environment) for _ in range(repeats)]
            self._runs[key] = min(runs, key=lambda done: done.seconds)
            bank = Path(words[words.index("--bank-file") + 1]).name
            print(f"  {name} on {bank}: {self._runs[key].seconds:.1f} s", file=sys.stderr)
        return self._runs[key]


def _side(timing: Timing, analysed_seconds: float) -> dict[str, Any]:
    return {
        "templates": timing.templates,
        "seconds": timing.whole.seconds,
        "one_template_seconds": timing.single.seconds,
        "seconds_per_template": timing.seconds_per_template,
        "real_time_templates": analysed_seconds / timing.seconds_per_template,
        "peak_megabytes": timing.whole.peak_megabytes,
    }


def _digest(value: Any) -> str:
    return hashlib.blake2b(repr(value).encode(), digest_size=4).hexdigest()
