"""The [workflow-ratiofilter] section, and checks of the sections that our jobs read."""

import difflib
import math
import os
import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from urllib.parse import urlparse

from pycbc.workflow import WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError

SECTION = "workflow-ratiofilter"
#: The two kinds of run, as PyCBC tags them.
FULL_DATA, INJECTIONS = "full_data", "injections"
#: What a part is taken to hold where its size cannot be known.
DEFAULT_TEMPLATES_PER_PART = 100_000

_BANK_OPTIONS = ("num-parts", "templates-per-part", "prebuilt-banks")
_OPTIONS = (*_BANK_OPTIONS, "parts-per-job", "audit-jobs", "audit-templates", "after-filtering")


@dataclass(frozen=True)
class Settings:
    """How the bank is divided, how much is audited, and whose programs follow the filtering."""

    #: The section that sets the parts.
    section: str
    num_parts: int | None
    templates_per_part: int | None
    prebuilt_banks: list[str]
    #: How many parts one filtering job searches, after conditioning its data once.
    parts_per_job: int
    #: None leaves these to the cost model.
    audit_jobs: int | None
    audit_templates: int | None
    #: Whether our programs merge, fit and find coincidences.
    stand_ins: bool

    @classmethod
    def from_config(cls, cp: WorkflowConfigParser, run: str = FULL_DATA) -> "Settings":
        of_runs = [f"{SECTION}-{each}" for each in (FULL_DATA, INJECTIONS)]
        for section in cp.sections():
            if section.startswith(f"{SECTION}-") and section not in of_runs:
                raise InputError(
                    f"[{section}] would not be read. Move its options to [{SECTION}], or for all "
                    f"injection runs to [{of_runs[1]}]."
                )
        given = _read_section(cp, SECTION, _OPTIONS)
        own = {section: _read_section(cp, section, _BANK_OPTIONS) for section in of_runs}
        # Injection runs that set no parts share those of the full data.
        section = next(filter(own.get, (f"{SECTION}-{run}", of_runs[0])), SECTION)
        parts = own.get(section, given)
        if (programs := given.get("after-filtering", "ratio")) not in ("ratio", "pycbc"):
            raise InputError(f"[{SECTION}] after-filtering = {programs} must be ratio or pycbc.")

        def count(section: str, option: str, least: int = 1) -> int | None:
            value = cp.get(section, option, fallback=None)
            return None if value is None else whole_number(section, option, value, least)

        return cls(
            section=section,
            num_parts=count(section, "num-parts"),
            templates_per_part=count(section, "templates-per-part"),
            prebuilt_banks=parts.get("prebuilt-banks", "").split(),
            parts_per_job=count(SECTION, "parts-per-job") or 1,
            audit_jobs=count(SECTION, "audit-jobs", least=0),
            audit_templates=count(SECTION, "audit-templates"),
            stand_ins=programs == "ratio",
        )

    def parts_for(self, templates: int | None, best_size: int = DEFAULT_TEMPLATES_PER_PART) -> int:
        """The number of parts for a bank of this size. None is a bank yet to be placed."""
        if templates is None:
            if self.num_parts is None:
                raise InputError(
                    f"[{self.section}] num-parts is needed, because the bank is placed in the "
                    "workflow and its size is not known yet."
                )
            return self.num_parts
        if self.num_parts is None:
            return math.ceil(templates / (self.templates_per_part or best_size))
        if self.num_parts > templates:
            raise InputError(
                f"[{self.section}] num-parts = {self.num_parts} exceeds the bank's {templates} "
                "templates. Give fewer parts."
            )
        return self.num_parts


def _read_section(cp: WorkflowConfigParser, section: str, known: Sequence[str]) -> dict[str, str]:
    given = dict(cp.items(section)) if cp.has_section(section) else {}
    for option in given:
        if option not in known:
            close = difflib.get_close_matches(option, known, n=1)
            cure = f"Did you mean {close[0]}?" if close else f"Use {', '.join(known)}."
            raise InputError(f"[{section}] {option} is not an option. {cure}")
    if len(rivals := [option for option in _BANK_OPTIONS if option in given]) > 1:
        raise InputError(f"[{section}] {' and '.join(rivals)} each set the parts. Keep one.")
    if given.get("prebuilt-banks") == "":
        raise InputError(f"[{section}] prebuilt-banks is empty. Name the ratio banks.")
    return given


def whole_number(section: str, option: str, value: str, least: int) -> int:
    """The value of an option that counts something."""
    if not re.fullmatch(r"[0-9]+", value) or int(value) < least:
        raise InputError(f"[{section}] {option} = {value} must be a whole number from {least} up.")
    return int(value)


def finite_number(section: str, option: str, value: str) -> float:
    """The value of an option that measures something."""
    try:
        number = float(value)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"[{section}] {option} = {value} is not a number.")
    return number


def options_of(cp: WorkflowConfigParser, name: str, tags: Iterable[str]) -> dict[str, str]:
    """What the section ``name`` and its subsections give a job with these tags."""
    own = {tag.lower() for tag in tags}
    sections = [f"{name}-defaultvalues", name]
    sections += (
        section
        for section in cp.sections()
        if section.startswith(f"{name}-") and own.issuperset(section[len(name) + 1 :].split("-"))
    )
    return {k: v for section in sections if cp.has_section(section) for k, v in cp.items(section)}


def sections_of(cp: WorkflowConfigParser, name: str) -> list[str]:
    """An executable's section and its subsections for detectors and runs."""
    return [section for section in cp.sections() if section.split("-")[0] == name]


def require_plain(text: str, what: str) -> None:
    """Refuse a path that Pegasus's catalogues and PyCBC's pages would split or interpret."""
    if character := re.search(r"[^\w./@+=,~-]", text):
        raise InputError(
            f"{what} {text} holds the character {character[0]!r}, which PyCBC and Pegasus do not "
            "keep as text. Choose a path of letters, digits and . _ - /"
        )


def check_sections(cp: WorkflowConfigParser, name: str, file_options: Iterable[str]) -> None:
    """Check the quoting of an executable's options, and the files that they name."""
    staged: dict[str, str] = {}
    for section in sections_of(cp, name):
        for option, value in cp.items(section):
            where = f"[{section}] {option}"
            try:
                shlex.split(value)
            except ValueError as error:
                raise InputError(f"{where} = {value} has an unmatched quote.") from error
            if f"--{option}" in file_options:
                _check_files(where, value, staged)


def _check_files(where: str, value: str, staged: dict[str, str]) -> None:
    if " " in value and os.path.isfile(value):
        require_plain(value, f"{where} =")
    for word in value.split():
        url = urlparse(re.sub(r"^[A-Z][0-9]:", "", word))
        if url.scheme in ("", "file"):
            require_plain(url.path if url.scheme else url.geturl(), f"{where} =")
            if not os.path.isfile(url.path):
                raise InputError(
                    f"{where}: there is no file {os.path.abspath(url.path)}. Give an absolute "
                    "path, or ${resolve:PATH} for one relative to where you run the generator."
                )
        if staged.setdefault(os.path.basename(url.path), url.path) != url.path:
            raise InputError(
                f"{where}: {url.path} has the same name as {staged[os.path.basename(url.path)]}, "
                "and Pegasus knows files by name. Rename one."
            )
