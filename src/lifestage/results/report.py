"""One HTML file about a solution, a simulation or an estimate, which opens with no network."""

import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from lifestage.exceptions import PyLCMError
from lifestage.io.files import StrPath, replacing
from lifestage.params import UserMappingLeaf, UserSequenceLeaf
from lifestage.problem import ARRIVAL
from lifestage.results.front_end import description_of
from lifestage.results.markup import bullets, preformatted, regime_table, table
from lifestage.results.observations import REGIME
from lifestage.results.panel_record import PanelRecord
from lifestage.results.plots.populations import plot_population
from lifestage.results.plots.solutions import plot_solution
from lifestage.results.solution_record import SolutionRecord

_MOST_FIGURES = 24
# The browser itself refuses whatever is not in the file.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)
_BUTTONS = [["toImage", "zoom2d", "pan2d", "resetScale2d"]]
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1200px; margin: 2em auto;
       padding: 0 1em; }
h2 { border-bottom: 1px solid #ddd; margin-top: 1.6em; }
nav a { margin-right: 1.2em; color: #0072b2; }
pre { background: #f6f7f8; padding: 1em; font-size: 13px; overflow-wrap: anywhere; }
table { border-collapse: collapse; }
th, td { padding: 0.2em 1.5em 0.2em 0; border-bottom: 1px solid #eee; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(480px, 100%), 1fr)); }
footer { color: #777; margin-top: 3em; }
"""


def write_report(
    path: StrPath, title: str | None, solution: SolutionRecord, result: PanelRecord | None = None
) -> Path:
    """Write the report on a solution or a simulation, and return its path."""
    run = solution.run
    if result is not None and result.run is not None:
        run = result.run
    sections = {}
    if result is not None:
        sections["Simulation"] = figures(_panel_plots(result))
    if solution.ages:
        sections["Solution"] = figures(_solution_plots(solution))
    sections["Diagnosis"] = _diagnosis(solution)
    if run is not None:
        # Nothing is needed any longer: the parameters have a section of their own.
        text = description_of(run.model, run.params).partition("\nParameters still needed:")[0]
        sections["Model"] = preformatted(text) + figures([run.model.plot])
    elif solution.ages:
        ages = None if solution.convergence else solution.ages
        sections["Model"] = regime_table(solution.grids, ages)
    if params := run.flat_params if run else result and result.flat_params:
        sections["Parameters"] = table(("parameter", "value", "in"), _parameters(params))
    if timings := list(_timings(solution, result)):
        sections["Timings"] = table(("step", "time", "details"), timings)
    kind = "Solution" if result is None else "Simulation"
    return write_page(path, title or f"{kind} report", sections)


def write_page(path: StrPath, title: str, sections: Mapping[str, str]) -> Path:
    """Write pieces of HTML under their headings, all at once or not at all. Return the path."""
    path, heading = Path(path).expanduser(), escape(title)
    links = "".join(f'<a href="#{name}">{name}</a>' for name in sections)
    body = "\n".join(f'<h2 id="{name}">{name}</h2>\n{html}' for name, html in sections.items())
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{heading}</title><style>{_STYLE}</style>
<script>{get_plotlyjs()}</script></head>
<body><h1>{heading}</h1><nav>{links}</nav>
{body}
<footer>lifestage {sys.modules["lifestage"].__version__}, JAX {version("jax")}</footer>
</body></html>
"""
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
    return path


def figures(plots: list[Callable[[], Any]]) -> str:
    """Draw the figures. One that fails leaves its message, and does not cost the whole report."""
    parts, notes = [], []
    config = {"displaylogo": False, "modeBarButtons": _BUTTONS}
    for plot in plots[:_MOST_FIGURES]:
        try:
            figure = plot()
        except (PyLCMError, ValueError) as error:
            notes.append(f"A figure could not be drawn. {error}")
        else:
            parts.append(
                figure.to_html(config, include_plotlyjs=False, full_html=False, default_height=380)
            )
    if len(plots) > _MOST_FIGURES:
        notes.append(f"{len(plots) - _MOST_FIGURES} more figures are left out. plot() draws them.")
    return f'<div class="figures">{"".join(parts)}</div>{bullets(notes) if notes else ""}'


def _solution_plots(solution: SolutionRecord) -> list[Callable[[], Any]]:
    plots: list[Callable[[], Any]] = []
    for regime, active in solution.grids.items():
        period, grids = next(iter(active.items()))
        if grids.states and not regime.endswith(ARRIVAL):
            has_policy = solution.engine or solution.has_grid_policy(period, regime)
            names = ["value", *(axis.name for axis in grids.actions if has_policy)]
            plots += [
                partial(plot_solution, solution, name, regime, states={})
                for name in dict.fromkeys(names)
            ]
    return plots


def _panel_plots(result: PanelRecord) -> list[Callable[[], Any]]:
    names = result.variables(("consumption", "income") if result.simulator else ())
    shares = [REGIME] * any(len(block.subjects) < result.n_subjects for block in result.blocks)
    return [partial(plot_population, result, name) for name in dict.fromkeys(shares + names)]


def _diagnosis(solution: SolutionRecord) -> str:
    try:
        return bullets(solution.diagnose() or ["No findings."])
    except (PyLCMError, ValueError) as error:
        return bullets([error])


def _parameters(flat: Mapping[str, Mapping[str, Any]]) -> list[tuple[str, str, str]]:
    """Return a row for each value of each parameter, with the places that have it."""
    places: dict[tuple[str, str], list[str]] = {}
    for regime, own in flat.items():
        for key, value in own.items():
            *functions, name = key.split("__")
            places.setdefault((name, _value(value)), []).append(".".join([regime, *functions]))
    return [(*key, ", ".join(where)) for key, where in sorted(places.items())]


def _value(value: Any) -> str:
    if isinstance(value, UserMappingLeaf):
        return "{" + ", ".join(f"{key}: {_value(x)}" for key, x in value.data.items()) + "}"
    if isinstance(value, UserSequenceLeaf):
        return f"[{', '.join(map(_value, value.data))}]"
    if not hasattr(value, "shape"):
        return str(value)
    if not value.shape:
        return str(value.item())
    entries = np.array2string(np.asarray(value), threshold=120, separator=", ")
    return entries + f" of shape {value.shape}" * ("..." in entries)


def _timings(solution: SolutionRecord, result: PanelRecord | None) -> Iterator[tuple[str, ...]]:
    if solution.seconds is not None and solution.engine is not None:
        details = f"{solution.engine.backend_name} back end, with any compiling"
        if solution.convergence:
            count, residual = solution.convergence
            details += f"; {count:.0f} iterations, residual {residual:.2g}"
        yield "solve", f"{solution.seconds:.3f} s", details
    if result is not None and result.simulator is not None:
        details = f"{result.n_subjects:,} subjects, seed {result.simulator.seed}"
        yield "simulate", f"{result.seconds:.3f} s", details
