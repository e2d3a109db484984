"""The exported controller in the closed loop. benchmarks/firmware/loops.py has longer runs."""

import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from builds import SANITIZERS, compiled, loaded
from chain_cases import SPARE_INPUT, TURNS, case
from compiled_loops import CompiledChain, gap, path_of, replayed

import lossyloop
from lossyloop.controller.chain import Chain

pytestmark = pytest.mark.slow

STEPS = 200
BEFORE_THE_WRAP = 2**32 - 70


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    @cache
    def build(name):
        scenario, folder = case(name), tmp_path_factory.mktemp("export")
        return scenario, loaded(scenario, folder), folder

    return build


@pytest.mark.parametrize(
    "name",
    [
        "pid",
        "pid, two links",
        "lqr, rare ACKs",
        "lqr, expired",
        "lqr, limiter",
        "lqr, spare input",
        "lqr, two sensors",
        "lqr, round robin",
        "ppc",
        "ppc, tube",
        "ppc, preview",
        "ppc, priority",
        "guarded-ppc, share",
        "mpc, prompt",
    ],
)
def test_it_follows_python_across_the_wrap_and_its_vectors_pass(built, name):
    scenario, build, folder = built(name)
    python = path_of(scenario, STEPS)
    exported = path_of(scenario, STEPS, CompiledChain(scenario, build, BEFORE_THE_WRAP))
    assert gap(python, exported) < 1e-9
    assert (python.sent != exported.sent).mean() < 0.1  # rounding may renew a saturated plan
    assert replayed(folder).returncode == 0


@pytest.mark.parametrize(
    ("name", "constant"), [("pid", "ll_law_B"), ("ppc, tube", "ll_kalman_gain")]
)
def test_the_vectors_catch_a_wrong_constant(tmp_path, name, constant):
    lossyloop.export(case(name), out=tmp_path, precision="float")
    design = tmp_path / "src/design.c"
    before, after = design.read_text().split(f" {constant}[")
    design.write_text(f"{before} {constant}[{after.replace('    {', '    {1.05f * ', 1)}")
    program = compiled(tmp_path, "replay", tmp_path / "test/replay.c")
    run = subprocess.run([program], capture_output=True, text=True)
    assert run.returncode == 1
    assert "the command differs" in run.stdout


@pytest.mark.parametrize(
    ("name", "schedule"),
    [("ppc", TURNS), ("lqr, spare input", SPARE_INPUT), ("pid", TURNS)],
)
def test_a_setpoint_given_at_run_time_acts_like_the_schedule(built, name, schedule):
    scenario, build, _ = built(name)
    first, (start, setpoint), (end, _), *_ = schedule["reference__setpoint"]
    rows = {0: first[1], start - 20: setpoint, end + 20: first[1]}

    class Operated(CompiledChain):
        def step(self, state, now, retired=None):
            latest = rows[max(step for step in rows if step <= now + self.wiring.lead)]
            assert self.lib.ll_controller_set_setpoint(self.controller, [latest])
            return super().step(state, now)

    other = case(name, reference__setpoint=[list(row) for row in rows.items()])
    assert gap(path_of(other, STEPS), path_of(other, STEPS, Operated(scenario, build))) < 1e-9


def test_the_vectors_of_a_runaway_end_while_its_numbers_still_mean_something(tmp_path):
    A = [[0, 1, 0], [900, -0.5, 60], [0, -2, -80]]
    scenario = case("lqr, exact state", plant__A=A, plant__x0=[3, 0, 0])
    build = loaded(scenario, tmp_path, "float")
    done = replayed(tmp_path)
    assert done.returncode == 0 and build.record["controller"]
    assert int(done.stdout.split()[1]) < 40  # e^(29 t) grows a thousandfold in 24 steps


def test_a_setpoint_that_cannot_be_held_is_refused(built):
    scenario, (ffi, lib, *_), _ = built("lqr, spare input")
    controller = ffi.new("ll_controller *")
    lib.ll_controller_init(controller)
    plant = scenario.plant
    gains = np.linalg.solve(np.eye(2) - plant.A, plant.B)[1]
    hottest = 390 + gains @ (plant.u_max - [40, 30])
    answers = [
        lib.ll_controller_set_setpoint(controller, [setpoint])
        for setpoint in (hottest - 0.01, hottest + 0.01, np.nan, np.inf)
    ]
    assert answers == [True, False, False, False]


@pytest.mark.parametrize("name", ["ppc, tube", "lqr, spare input"])
def test_skipped_steps_are_as_in_python(built, name):
    scenario, build, _ = built(name)
    skipped = {*range(20, 23), 51, *range(90, 105)}

    def skipping(base):
        last = []

        class Skipping(base):
            def step(self, state, now, retired=None):
                if now not in skipped:
                    last[:] = [super().step(state, now)]
                    return last[0]
                (outcome,) = last
                outcome.now = now
                for own in outcome.outgoing:
                    own.sent = np.array([False])
                return outcome

        return Skipping

    python = path_of(scenario, STEPS, skipping(Chain)(**vars(scenario.design.chain())))
    assert gap(python, path_of(scenario, STEPS, skipping(CompiledChain)(scenario, build))) < 1e-9


def test_catching_up_takes_the_steps_whose_samples_were_lost(built):
    scenario, build, _ = built("ppc")

    class OnArrival(CompiledChain):
        answered = None

        def measure(self, state, sensor, readings, arrived):
            self.lib.ll_controller_catch_up(self.controller, self.count(readings.step))
            super().measure(state, sensor, readings, arrived)
            self.lib.ll_controller_decide(self.controller, self.count(readings.step))
            self.answered = readings.step

        def step(self, state, now, retired=None):
            return self.outcome(now, is_silent=self.answered != now)

    python, exported = (
        path_of(scenario, STEPS),
        path_of(scenario, STEPS, OnArrival(scenario, build)),
    )
    assert gap(python, exported) < 1e-2  # a step that is taken late has heard more ACKs
    assert (python.sent == exported.sent).all()


def test_a_design_that_waits_for_samples_also_works_by_the_clock(built):
    scenario, build, _ = built("ppc")

    class ByTheClock(CompiledChain):
        waiting = None

        def measure(self, state, *arrival):
            self.waiting = arrival

        def step(self, state, now, retired=None):
            outcome = super().step(state, now)
            if self.waiting:
                super().measure(state, *self.waiting)
            self.waiting = None
            return outcome

    late = path_of(scenario, 300, ByTheClock(scenario, build))
    assert late.states[-20:, 0] == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize("name", ["lqr, limiter", "mpc, prompt"])
@pytest.mark.parametrize("first_step", [1, 31])
def test_the_count_may_start_at_a_small_number(built, name, first_step):
    scenario, build, _ = built(name)
    exported = path_of(scenario, 80, CompiledChain(scenario, build, first_step))
    assert gap(path_of(scenario, 80), exported) < 1e-9


def test_a_false_resting_input_does_not_outlast_its_command(built):
    _, (ffi, lib, *_), _ = built("lqr, expired")
    actuator, u = ffi.new("ll_actuator *"), ffi.new("ll_real[1]")
    lib.ll_actuator_init(actuator)
    false = ffi.new("ll_command *", {"has_rest": 0x5A, "on_arrival": 0x5A, "rest": [5.0]})
    lib.ll_actuator_receive(actuator, false)
    for step in range(3):
        lib.ll_actuator_step(actuator, step, u, ffi.NULL)
    assert u[0] == 0


@pytest.mark.parametrize(("name", "is_exact"), [("ppc", True), ("lqr, expired", False)])
def test_the_readme_says_what_exact_timing_needs(built, name, is_exact):
    *_, folder = built(name)
    notes = [line for line in (folder / "README.md").read_text().splitlines() if "Note" in line]
    for words in ("ll_actuator_receive_at", "ll_controller_catch_up", '"tick"'):
        assert any(words in note.replace("\\", "") for note in notes) == is_exact


def test_it_goes_on_after_the_clock_is_reset(built):
    scenario, build, _ = built("ppc, tube")

    class Reset(CompiledChain):
        def count(self, step):
            return step + 5000 if step < 20 else step

    reset, plain = path_of(scenario, 300, Reset(scenario, build)), path_of(scenario, 300)
    assert reset.sent[20:].all()
    assert reset.states[-1] == pytest.approx(plain.states[-1], abs=1e-3)


@pytest.mark.parametrize("name", ["pid", "ppc"])
def test_false_step_numbers_and_values_change_nothing(built, name):
    scenario, build, _ = built(name)

    class Pestered(CompiledChain):
        def step(self, state, now, retired=None):
            lib, controller = self.lib, self.controller
            assert not lib.ll_controller_measure_from(controller, 0, now, [np.nan])
            assert not lib.ll_controller_measure_from(controller, 0, now, [-np.inf])
            assert not lib.ll_controller_measure_from(controller, 1, now, [1.0])
            for offset in (1000, 2**31 - 1, 2**31, -1000):
                lib.ll_controller_measure(controller, self.count(now + offset), [5.0])
                ack = {"step": self.count(now + offset), "ages": [3] * 32}
                lib.ll_controller_ack(controller, self.ffi.new("ll_ack *", ack))
            outcome = super().step(state, now)
            assert not lib.ll_controller_step(controller, now, self.ffi.new("ll_command *"))
            return outcome

    plain = path_of(scenario, STEPS, CompiledChain(scenario, build))
    assert gap(plain, path_of(scenario, STEPS, Pestered(scenario, build))) == 0


def test_it_starts_afresh_after_an_overflow(built):
    scenario, build, _ = built("ppc, tube")

    class Struck(CompiledChain):
        def measure(self, state, sensor, readings, arrived):
            if readings.step == 10:
                readings = readings._replace(values=np.full_like(readings.values, 1.7e308))
            super().measure(state, sensor, readings, arrived)

    chain = Struck(scenario, build)
    struck, plain = path_of(scenario, 300, chain), path_of(scenario, 300)
    assert chain.controller.restarts >= 1
    assert struck.states[-1] == pytest.approx(plain.states[-1], abs=1e-3)


@pytest.mark.parametrize("name", ["ppc", "ppc, priority"])
def test_any_calls_are_clean_under_the_sanitizers(tmp_path, name):
    lossyloop.export(case(name), out=tmp_path, precision="float")
    program = compiled(tmp_path, "fuzz", Path(__file__).parent / "chain_fuzz.c", *SANITIZERS)
    assert int(subprocess.check_output([program])) > 500
