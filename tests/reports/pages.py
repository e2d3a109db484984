"""What a folder's page holds, without the cost of rendering it."""

from lossyloop.launch import load_run
from lossyloop.launch.record.results import step_chunks
from lossyloop.reports.figures.style import WIDE, our_style
from lossyloop.reports.pages.run_report import run_page


def text_of(page):
    return "\n".join(block for block in page.summary + page.details if isinstance(block, str))


def panels_and_text(folder, width=WIDE):
    """Of a run. The panels are by title."""
    run = load_run(folder)
    page = run_page(run, step_chunks(run.scenario, run.folder))
    with our_style():
        figure = page.pictures[0].draw(width)
    return {axes.get_title("left"): axes for axes in figure.axes}, text_of(page)
