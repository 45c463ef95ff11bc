"""The speed benchmark's results as Markdown tables and as a figure."""

from typing import Any

from matplotlib.figure import Figure

from benchmarks.common.tables import agreement_columns, markdown

Results = dict[str, dict[str, Any]]


def speed_tables(results: Results) -> str:
    tables = [
        [{"Case": name, **row} for name, result in results.items() if (row := columns(result))]
        for columns in (_speed, _processes, _agreement, _stages, _figures)
    ]
    return "\n\n".join(markdown(rows) for rows in tables if rows)


def speed_figure(results: Results, fft: str) -> Figure:
    """Templates that one core filters in real time, with each speed-up."""
    speeds = {name: result for name, result in results.items() if "speed_up" in result}
    figure = Figure(figsize=(8, 1.5 + 0.55 * len(speeds)), layout="constrained")
    axes = figure.subplots()
    sides = (("stock", f"pycbc_inspiral ({fft})", "0.65"), ("ratio", "ratio filtering", "tab:blue"))
    for number, (side, label, colour) in enumerate(sides):
        rates = [result[side]["real_time_templates"] for result in speeds.values()]
        places = [row + 0.38 * (number - 0.5) for row in range(len(speeds))]
        bars = axes.barh(places, rates, 0.38, label=label, color=colour, log=True)
    axes.bar_label(bars, [f" {result['speed_up']:.3g} times" for result in speeds.values()])
    axes.set_yticks(range(len(speeds)), list(speeds))
    axes.invert_yaxis()
    lowest, highest = axes.get_xlim()
    axes.set(xlabel="Templates filtered in real time on one core", xlim=(lowest / 2, highest * 3))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _both(result: dict[str, Any], title: str, key: str, form: str, scale: float = 1) -> Any:
    return {
        f"{title}: {side}": format(result[side][key] * scale, form) for side in ("stock", "ratio")
    }


def _speed(result: dict[str, Any]) -> dict[str, str]:
    if "speed_up" not in result:
        return {}
    return {
        "Speed-up": f"{result['speed_up']:.1f}",
        **_both(result, "ms a template", "seconds_per_template", ".4g", 1000),
        **_both(result, "In real time", "real_time_templates", ",.0f"),
        "Stored / designed / direct": " / ".join(map(str, result["ways"].values())),
    }


def _processes(result: dict[str, Any]) -> dict[str, str]:
    if "speed_up" not in result:
        return {}
    return {
        **_both(result, "Templates", "templates", ","),
        **_both(result, "Process, s", "seconds", ".1f"),
        **_both(result, "One template, s", "one_template_seconds", ".1f"),
        **_both(result, "Peak MB", "peak_megabytes", ".0f"),
        "Bank build, s": f"{result['build_seconds']:.1f}" if result["build_seconds"] else "",
    }


def _agreement(result: dict[str, Any]) -> dict[str, str]:
    return agreement_columns(result["agreement"]) if "agreement" in result else {}


def _stages(result: dict[str, Any]) -> dict[str, str]:
    stages = result.get("stage_seconds", {})
    return {f"{stage}, s": f"{seconds:.2f}" for stage, seconds in stages.items()}


def _figures(result: dict[str, Any]) -> dict[str, str]:
    if "outcome" not in result:
        return {}
    values = f"{result['measured']:.4g} against {result['against']:.4g} {result['unit']}"
    return {"Measured": values, "Outcome": result["outcome"]}
