"""A report's parts in their order: a study's go from the rows, through the models, to the job."""

from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import quote

from starfed_core.display import summary
from starfed_core.display.page import element, escape, page
from starfed_core.display.report import running
from starfed_core.display.report.across import balance, models_side_by_side
from starfed_core.display.report.blocks import Block, TableBlock, as_files, as_html
from starfed_core.display.report.findings import findings_of, outcome_of
from starfed_core.results.outputs import Outputs

_OF_ROWS = ("table", "describe")


@dataclass(frozen=True)
class _Section:
    heading: str
    blocks: list[Block]
    folder: str = ""
    """Of its files, with the slash."""


def render_report(outputs: Outputs) -> str:
    result, model, study = outputs.result, outputs.model, (outputs.result.job or {}).get("study", {})
    title = f"Starfed: {model.loss} model of {model.label}" if model and model.label else "Starfed run"
    title = study.get("title") or ("Starfed study" if outputs.analyses else title)
    parts = [element("h1", title)]
    parts += [element("p", f"{key.title()}: {study[key]}") for key in ("purpose", "reference") if study.get(key)]
    parts += outcome_of(result)
    sections = list(_sections(outputs))
    anchors = [each.folder or each.heading.replace(" ", "-") for each in sections]
    if outputs.analyses:
        links = (
            f'<a href="#{quote(to)}">{escape(each.heading)}</a>' for to, each in zip(anchors, sections, strict=True)
        )
        parts.append(f'<nav aria-label="Contents">{" ".join(links)}</nav>')
    for anchor, each in zip(anchors, sections, strict=True):
        parts += [f'<section id="{escape(anchor)}">', element("h2", each.heading)]
        parts += [*as_html(each.blocks, each.folder if outputs.analyses else None), "</section>"]
    return page(title, parts)


def exhibits_of(study: Outputs) -> dict[str, bytes]:
    """The report's tables and figures, by their paths within the study's folder."""
    return {each.folder + file: content for each in _sections(study) for file, content in as_files(each.blocks).items()}


def notebook_html(outputs: Outputs) -> str:
    return "".join([*outcome_of(outputs.result), *as_html(findings_of(outputs))])


def _sections(outputs: Outputs) -> Iterator[_Section]:
    result = outputs.result
    sections = [*_of_study(outputs)] if outputs.analyses else [_Section("Results", [*findings_of(outputs)])]
    sections += [
        _Section("The job", [*running.job_of(result)]),
        _Section(running.convergence_heading(result), [*running.convergence_of(result, outputs.trace)]),
        _Section("Agents", [*running.agents_of(result)]),
    ]
    return (each for each in sections if each.blocks)


def _of_study(study: Outputs) -> Iterator[_Section]:
    def section(name: str) -> _Section:
        own = study.analyses[name]
        return _Section(name, [*outcome_of(own.result), *findings_of(own)], f"{name}/")

    of_rows = [name for name, each in study.analyses.items() if each.result.method in _OF_ROWS]
    fits = [name for name, each in study.analyses.items() if each.model]
    yield from map(section, of_rows)
    yield _Section("Balance before and after weighting", [*balance(study)])
    yield _Section("The models side by side", [*models_side_by_side(study.analyses)])
    yield from (section(name) for name in study.analyses if name not in (*of_rows, *fits))
    yield from map(section, fits)
    table = summary.analyses_table(study.analyses)
    yield _Section("All analyses", [TableBlock("analyses", "How each analysis ended", table, style="text")])
