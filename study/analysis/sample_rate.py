"""What a faster sample rate would do to the lower bound."""

from dataclasses import replace

from lossyloop.channel.exact import ExactLink, ExactSensorLink
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.kalman import steady_filter
from lossyloop.plant.model import discretise, sampled_covariance
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.feedback import PERFECT_LINK, Feedback
from lossyloop.study.analysis.lower_bound import Regulator

SPEED_UP = 2


def bound_at_faster_rate(scenario: Scenario) -> float | None:
    """With each delay the same in seconds, and each packet's chance and sample's noise as now.

    None where the scenario does not tell what the noise or a link would be at another rate.
    """
    plant, intensity, feedback = scenario.plant, scenario.noise.intensity, Feedback.of(scenario)
    if not scenario.is_exact or intensity is None or not all(map(_scales, feedback.links.values())):
        return None
    if feedback.sensors or scenario.wiring.medium:
        return None
    assert plant.dt
    dt, (continuous_A, continuous_B) = plant.dt / SPEED_UP, plant.matrices(continuous=True)
    A, B = discretise(continuous_A, continuous_B, dt)
    W = sampled_covariance(continuous_A, intensity, dt)
    kalman = feedback.kalman and steady_filter(A, W, scenario.setting.sensor)
    sampled = replace(plant, A=A, B=B, dt=dt), replace(scenario.noise, stated_covariance=W)
    faster = replace(feedback, kalman=kalman)
    for name, link in feedback.links.items():
        faster = faster.with_link(name, _faster(link))
    return Regulator(scenario, sampled).bound(faster)


def _scales(link: LinkModel) -> bool:
    """Bursts, records, reordering and rounding are all given in steps."""
    is_timed = link is PERFECT_LINK or isinstance(link, ExactLink | ExactSensorLink)
    return is_timed and link.losses.independent and link.delays is None and not link.reorder


def _faster(link: LinkModel) -> LinkModel:
    histogram = link.histogram and replace(link.histogram, values=link.histogram.values * SPEED_UP)
    if isinstance(link, ExactLink):
        link = replace(link, compute_time=link.compute_time * SPEED_UP)
    return replace(
        link, delay=link.delay * SPEED_UP, jitter=link.jitter * SPEED_UP, histogram=histogram
    )
