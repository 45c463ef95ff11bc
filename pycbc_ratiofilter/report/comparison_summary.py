"""A comparison of trigger files as text, JSON or an HTML fragment."""

import html
import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.files import VERSION_KEY, WRITER
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.report.columns import COMPLEX_SNR
from pycbc_ratiofilter.report.comparison import UNEXPLAINED, Comparison
from pycbc_ratiofilter.report.settings import Settings

LISTED_TRIGGERS = 10

Table = list[list[str]]


def as_text(comparison: Comparison) -> str:
    blocks = [f"Compared by {WRITER}", *map(_aligned, _tables(comparison))]
    return "\n\n".join([*blocks, "\n".join([_verdict(comparison), *_reasons(comparison)])]) + "\n"


def as_html(comparison: Comparison) -> str:
    """A fragment that a browser shows alone and PyCBC's result pages can embed."""
    lines = [f"<h3>{_verdict(comparison)}</h3>"]
    lines += [f"<p>{_inert(reason)}</p>" for reason in _reasons(comparison)]
    for table in _tables(comparison):
        lines.append('<table class="table">')
        for number, row in enumerate(table):
            tag = "td" if number else "th"
            cells = "".join(f"<{tag}>{_inert(cell)}</{tag}>" for cell in row)
            lines.append(f"<tr>{cells}</tr>")
        lines.append("</table>")
    lines.append(f"<p>Compared by {WRITER}</p>")
    return "\n".join(lines) + "\n"


def as_json(comparison: Comparison) -> str:
    return json.dumps(as_record(comparison), indent=2) + "\n"


def as_record(comparison: Comparison) -> dict[str, Any]:
    """The comparison in plain types, with None for a figure that is not finite."""
    return {
        VERSION_KEY: __version__,
        "agrees": comparison.agrees,
        "problems": comparison.problems,
        "notes": comparison.notes,
        "stock_file": str(comparison.stock.path),
        "ratio_file": str(comparison.ours.path),
        "stock_triggers": len(comparison.stock),
        "ratio_triggers": len(comparison.ours),
        "identical": comparison.identical,
        "ties": comparison.ties,
        "hidden_ties": comparison.hidden_ties,
        "at_threshold": comparison.at_threshold,
        "by_pycbc_error": comparison.by_pycbc_error,
        "unexplained": comparison.unexplained,
        "loudest_unexplained": _loudest_unexplained(comparison),
        "columns": {
            name: {
                key: None if isinstance(value, float) and not math.isfinite(value) else value
                for key, value in asdict(column).items()
            }
            for name, column in comparison.columns.items()
        },
        "settings": {
            name: {"value": getattr(comparison.settings, name), "origin": origin}
            for name, origin in comparison.origins.items()
        },
    }


#: The summary for each suffix of ``--output-file``.
FORMATS = {".txt": as_text, ".html": as_html, ".json": as_json}


def _verdict(comparison: Comparison) -> str:
    if comparison.agrees and comparison.allowed_for:
        return "The files agree. They differ only by known errors of pycbc_inspiral."
    return "The files agree." if comparison.agrees else "The files DISAGREE."


def _reasons(comparison: Comparison) -> list[str]:
    reasons = comparison.problems + comparison.notes
    if not len(comparison.stock) and not len(comparison.ours):
        reasons.append("Neither has any triggers, so this says nothing about accuracy.")
    snr = comparison.columns.get(COMPLEX_SNR)
    if snr and snr.problem and comparison.origins["snr_error"] == "default":
        reasons.append(
            "If the approximant is SPAtmplt, give --snr-error 1.5e-3 or more: "
            "PyCBC's own SNR scatters that much."
        )
    return reasons


def _loudest_unexplained(comparison: Comparison) -> list[dict[str, Any]]:
    unpaired = comparison.unpaired
    rows = np.flatnonzero(unpaired["kind"] == UNEXPLAINED)[:LISTED_TRIGGERS]
    names = ("in_stock", "template_hash", "end_time", "snr")
    return [{name: unpaired[name][row].item() for name in names} for row in rows]


def _tables(comparison: Comparison) -> list[Table]:
    stock, ours = comparison.stock, comparison.ours
    counts = [
        ["Triggers", "Count"],
        [f"stock: {stock.path.name}", f"{len(stock):,}"],
        [f"ratio: {ours.path.name}", f"{len(ours):,}"],
        ["identical", f"{comparison.identical:,}"],
        ["differ by a tie", f"{comparison.ties:,}"],
        ["of those, by a hidden tie", f"{comparison.hidden_ties:,}"],
        ["differ at a threshold", f"{comparison.at_threshold:,}"],
        ["unexplained", f"{comparison.unexplained:,}"],
    ]
    if comparison.allowed_for:
        counts.insert(-1, ["differ by a known error of PyCBC", f"{comparison.by_pycbc_error:,}"])
    columns = [["Column", "Difference", "Median", "Rms", "Largest", "Outliers"]] + [
        [
            name,
            "relative" if column.relative else "absolute",
            *(f"{value:.1e}" for value in (column.median, column.rms, column.largest)),
            f"{column.outliers:,}",
        ]
        for name, column in comparison.columns.items()
    ]
    settings = [["Setting", "Value", "Origin"]]
    for name, origin in comparison.origins.items():
        value = getattr(comparison.settings, name)
        if origin != "given" and not _in_use(name, comparison.settings):
            continue
        shown = value if isinstance(value, str) else np.format_float_positional(value, 6, trim="-")
        settings.append([flag(name), shown, origin])
    loudest = [["Loudest unexplained", "Template hash", "End time", "SNR"]] + [
        [
            "only in stock" if trigger["in_stock"] else "only in ratio",
            str(trigger["template_hash"]),
            f"{trigger['end_time']:.4f}",
            f"{trigger['snr']:.3f}",
        ]
        for trigger in _loudest_unexplained(comparison)
    ]
    return [table for table in (counts, columns, settings, loudest) if len(table) > 1]


def _in_use(name: str, settings: Settings) -> bool:
    if name in ("keep_loudest_stat", "gps_start_time"):
        return bool(settings.keep_loudest_interval)
    return bool(getattr(settings, name))


def _aligned(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    )


def _inert(text: str) -> str:
    # Braces too, since PyCBC's result pages pass fragments through Jinja.
    return html.escape(text).replace("{", "&#123;")
