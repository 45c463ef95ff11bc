"""Results as Markdown tables."""

from typing import Any


def markdown(rows: list[dict[str, str]]) -> str:
    """A table with a column for every key of any row, aligned so that it reads as plain text."""
    header = list(dict.fromkeys(name for row in rows for name in row))
    lines = [header] + [[row.get(name, "") for name in header] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def agreement_columns(record: dict[str, Any]) -> dict[str, str]:
    counts = ("stock_triggers", "identical", "ties", "at_threshold", "unexplained")
    rms = record["columns"].get("complex_snr", {}).get("rms")
    verdict = "agree" if record["stock_triggers"] else "no triggers"
    return {
        **{name.replace("_", " ").capitalize(): f"{record[name]:,}" for name in counts},
        "SNR rms": "" if rms is None else f"{rms:.1e}",
        "Verdict": verdict if record["agrees"] else "DISAGREE: " + " ".join(record["problems"]),
    }
