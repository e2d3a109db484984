"""What a folder's page holds, without the cost of rendering it."""

import numpy as np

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


def many_links(actuators):
    """Each link has its own delivery, and one has a long name. One of the two sensors is slow."""
    names = [f"valve-{number}" for number in range(1, actuators)] + ["valve_of_the_far_boiler_room"]
    deliveries = np.linspace(0.9, 0.3, actuators)
    return {
        "plant": {"A": [[0.9, 0.1], [0, 0.8]], "B": np.ones((2, actuators)), "dt": 0.1, "u_max": 5},
        "noise": {"covariance": 0.1},
        "channel": {"delivery": 1, "delay": 0.15, "jitter": 0.1},
        "actuators": {
            name: {"inputs": [place + 1], "channel": {"delivery": deliveries[place]}}
            for place, name in enumerate(names)
        },
        "sensors": {
            "fast": {"C": [[1, 0]], "covariance": 0.01},
            "slow": {
                "C": [[0, 1]],
                "covariance": 0.01,
                "period": 0.5,
                "channel": {"pattern": "10"},
            },
        },
        "controller": {"kind": "lqr"},
        "run": {"steps": 40},
    }
