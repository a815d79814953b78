"""The page itself. Every word that comes from a file is escaped here or in the charts."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from html import escape
from itertools import groupby

import numpy as np

from phylovi_tf.formats.report.charts import density_chart, elbo_chart, population_chart, rounded, trace_chart
from phylovi_tf.formats.report.content import ColumnView, Report
from phylovi_tf.formats.report.tree import tree_chart

_VERDICTS = {
    "converged": ("good", "Independent chains on the exact posterior agree, in every column and every clade."),
    "clades unsettled": ("fair", "The columns have converged, but the support of some clades has not."),
    "approximate": ("fair", "These are the variational fit's own draws. Their intervals may be too narrow."),
    "not converged": ("poor", "The chains fell short. Do not rely on the figures below."),
}
_LONG_VECTOR = 9  # this many numbered columns are folded away
_STYLE = """
:root{--ink:#1d2733;--faint:#5d6b7a;--rule:#e3e8ee;--blue:#2166ac;--good:#1a7f4b;--fair:#a86400;--poor:#b3261e}
*{box-sizing:border-box}
body{margin:0;background:#f4f6f9;color:var(--ink);font:15px/1.45 system-ui,"Segoe UI",Helvetica,Arial,sans-serif}
main{max-width:1140px;margin:auto;padding:24px 20px}
h1{margin:0 0 14px;font-size:26px;overflow-wrap:anywhere}h1 small{font-size:14px;font-weight:400;color:var(--faint)}
h2{margin:0 0 4px;font-size:17px}p{margin:4px 0}ul{margin:6px 0;padding-left:20px}
section{background:#fff;border:1px solid var(--rule);border-radius:8px;padding:14px 18px;margin-bottom:14px;
overflow-x:auto;overflow-wrap:anywhere}
.pair{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(420px,100%),1fr));gap:0 14px}
.good{--tone:var(--good)}.fair{--tone:var(--fair)}.poor{--tone:var(--poor)}
.verdict{border-left:6px solid var(--tone)}.verdict h2{color:var(--tone);font-size:21px}
.figures{display:flex;flex-wrap:wrap;gap:6px 36px;margin:10px 0 0}
.figures dt,.note,footer,th{color:var(--faint);font-size:13px}.figures dd{margin:0;font-size:18px;font-weight:600}
.model{display:grid;grid-template-columns:fit-content(30%) 1fr;gap:5px 22px;margin:6px 0 0;font-size:14px}
.model dt{font-weight:600;grid-column:1}.model dd{margin:0;grid-column:2;white-space:pre-wrap}
.model .wide{grid-column:1/3;font-weight:400}
table{width:100%;min-width:900px;table-layout:fixed;border-collapse:collapse;font-size:14px;
font-variant-numeric:tabular-nums}
th,td{padding:3px 8px;text-align:right;border-bottom:1px solid var(--rule)}
th:first-child,td:first-child{text-align:left;padding-left:0}th:nth-child(n+6){text-align:center}
.low{color:var(--poor);font-weight:600}summary{cursor:pointer;padding:8px 0;color:var(--blue)}
svg{display:block;width:100%}polyline,path{fill:none}
.grid{stroke:var(--rule)}.curve{stroke:var(--blue);stroke-width:1.8}.band{fill:var(--blue);opacity:.17}
.trace{stroke-width:.7}.c0{stroke:var(--blue)}.c1{stroke:#d6812b}
.branch{stroke:var(--ink);stroke-width:1.2;stroke-linecap:square}.bar{stroke:var(--blue);stroke-width:7;opacity:.3}
.axis{fill:var(--faint);font-size:12px}.taxon{fill:var(--ink);font-size:11px;white-space:pre}
.support{fill:#8c3b00;font-size:10px;stroke:#fff;stroke-width:2.5;paint-order:stroke}
.middle{text-anchor:middle}.end{text-anchor:end}
"""


def render(report: Report) -> str:
    summary = report.summary
    title, version = escape(str(summary.get("input", "Report"))), summary.get("versions", {}).get("phylovi-tf", "")
    origin = f"phylovi-tf {version}, seed {summary.get('seed')}. SHA-256 of the input: {summary.get('input_sha256')}"
    body = [
        f"<h1>{title} <small>phylovi-tf report</small></h1>",
        _verdict(report),
        f'<div class="pair">{"".join(_curves(report))}</div>',
        *_tree(report),
        *_columns(report),
        _section("Model", "", _model(report.model)),
        f"<footer>{escape(origin)}</footer>",
    ]
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">""",
            '<meta name="viewport" content="width=device-width,initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style></head><body><main>",
            *body,
            "</main></body></html>\n",
        ]
    )


def _section(heading: str, note: str, content: str) -> str:
    return f'<section><h2>{heading}</h2><p class="note">{note}</p>{content}</section>'


def _list(items: Iterable[object], kind: str = "") -> str:
    listed = "".join(f"<li>{escape(str(item))}</li>" for item in items)
    return f'<ul class="{kind}">{listed}</ul>' if listed else ""


def _verdict(report: Report) -> str:
    summary, figures = report.summary, {}
    tone, meaning = _VERDICTS.get(summary["verdict"], ("poor", ""))
    chains = summary.get("chains", 1)
    figures["Draws"] = f"{summary['samples']}" + (f" in {chains} chains" if chains > 1 else "")
    sizes = [column.ess for column in report.columns if column.sd > 0]
    if sizes and summary["verdict"] != "approximate":  # the fit's draws are independent, however wrong it is
        figures["Least ESS"] = f"{min(sizes):.0f}"
    if summary.get("clade_error") is not None:
        figures["Largest s.e. of a clade"] = f"{summary['clade_error']:.3f}"
    evidence, error = summary.get("log_marginal_likelihood"), summary.get("log_marginal_likelihood_sd")
    spread = f" ± {error:.2f}" if error is not None else ""
    figures["Log marginal likelihood"] = "none" if evidence is None else f"{evidence:.2f}{spread}"
    if summary.get("elbo") is not None:
        figures["ELBO"] = f"{summary['elbo']:.2f}"
    if (seconds := summary["seconds"].get("total")) is not None:
        figures["Time"] = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    reason = summary.get("log_marginal_likelihood_reason")
    notes = [*([f"Marginal likelihood: {reason}"] if reason else []), *summary["notices"], *report.omissions]
    cells = "".join(f"<div><dt>{name}</dt><dd>{escape(value)}</dd></div>" for name, value in figures.items())
    return (
        f'<section class="verdict {tone}"><h2>{escape(summary["verdict"].capitalize())}</h2><p>{meaning}</p>'
        f'{_list(summary["shortfalls"])}<dl class="figures">{cells}</dl>{_list(notes, "note")}</section>'
    )


def _model(words: str) -> str:
    parts = []
    for block in re.split(r"\n(?=\S)", words.strip()):
        heading, *lines = block.strip().split("\n")
        details = "\n".join(line.removeprefix("  ") for line in lines)
        parts.append(
            f"<dt>{escape(heading)}</dt><dd>{escape(details)}</dd>"
            if lines
            else f'<dt class="wide">{escape(heading)}</dt>'
        )
    return f'<dl class="model">{"".join(parts)}</dl>'


def _curves(report: Report) -> Iterator[str]:
    trace = report.elbo_trace[np.isfinite(report.elbo_trace).all(axis=1)]
    width = 520 if report.population and len(trace) > 1 else 1060  # side by side, or alone
    if report.population:
        chart = population_chart(report.population, report.latest_date, report.units, width)
        yield _section("Population size", "Effective size × generation time: median and 95% HPD, log scale.", chart)
    if len(trace) > 1:
        chart = elbo_chart(trace, width)
        yield _section("Variational fit", "The lower bound (ELBO) on the log marginal likelihood.", chart)


def _tree(report: Report) -> Iterator[str]:
    if report.tree:
        note = "Maximum clade credibility. Clades with a support of 0.5 or more show it"
        rooted = ", with a bar for the 95% HPD of their common ancestor's age."
        note += rooted if report.tree.heights is not None else ". The tree is unrooted, with mean branch lengths."
        yield _section("Summary tree", note, tree_chart(report.tree, report.latest_date, report.units))


def _columns(report: Report) -> Iterator[str]:
    plain, folded = [], []
    for stem, group in groupby(report.columns, lambda column: re.sub(r"\d+$", "", column.name)):
        members = list(group)
        if len(members) < _LONG_VECTOR:
            plain += members
        else:
            label = f"{stem.rstrip('.')}: {len(members)} columns, least ESS {min(c.ess for c in members):.0f}"
            folded.append(f"<details><summary>{escape(label)}</summary>{_table(report, members)}</details>")
    if report.columns:
        note = "From every row of the logs. ESS is by Tracer's method. Chains alternate in colour."
        yield _section("Parameters", note, (_table(report, plain) if plain else "") + "".join(folded))


def _table(report: Report, columns: list[ColumnView]) -> str:
    widths = {"Column": 19, "Mean": 10, "95% HPD": 19, "ESS": 6, "R-hat": 6, "Trace": 25, "Density": 15}
    rows = ["".join(f'<th style="width:{width}%">{name}</th>' for name, width in widths.items())]
    for column in columns:
        cells = [escape(column.name), rounded(column.mean, column.sd)]
        if column.sd > 0:
            cells += [
                " to ".join(rounded(end, column.sd) for end in column.hpd),
                _flagged(f"{column.ess:.0f}", column.ess < 200),
                "" if column.rhat is None else _flagged(f"{column.rhat:.3f}", column.rhat > 1.05),
                trace_chart(column, report.summary.get("chains", 1)),
                density_chart(column),
            ]
        else:
            cells += ["not all finite" if math.isnan(column.sd) else "constant", "", "", "", ""]
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _flagged(figure: str, low: bool) -> str:
    return f'<span class="low">{figure}</span>' if low else figure
