"""The `compare` command."""

from __future__ import annotations

from typing import Any

import click


@click.command()
@click.argument("study", metavar="STUDY.toml")
@click.option("--method", "methods", multiple=True, metavar="NAME", help="Add this detector.")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Local processes [all cores].")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@click.option("--trials", type=click.IntRange(1), metavar="N", help="In place of the study's own.")
@click.option("--seed", type=click.IntRange(0), metavar="N", help="In place of the study's own.")
@click.option("--checkpoint", metavar="FILE", help="Keep finished trials here, also afterwards.")
@click.option("-o", "--output", "--csv", metavar="FILE.csv", help="Write the table.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--report", metavar="FILE.html", help="Write a page that works offline.")
def compare(study: str, output: str | None, as_json: bool, report: str | None, **run: Any) -> None:
    """Compare methods on the same scenarios or records.

    An interrupted study goes on where it stopped when it is run again.
    """
    from pipewarden import terminal
    from pipewarden.files import check_outputs
    from pipewarden_study.running import run_study
    from pipewarden_study.study_file import read_study

    plan = read_study(
        study, trials=run.pop("trials"), seed=run.pop("seed"), methods=run.pop("methods")
    )
    check_outputs([output, report, run["checkpoint"]], plan.files)
    with terminal.progress_bar() as progress:
        comparison = run_study(plan, **run, progress=progress)
    terminal.warn(comparison.warnings)
    if as_json:
        terminal.print_json(comparison.to_dict())
    else:
        terminal.print_headline(comparison.title, comparison.subline)
        for table in comparison.tables():
            terminal.print_table(table)
    if output:
        comparison.to_csv(output)
    if report:
        comparison.to_html(report)
    terminal.wrote(output, report)
