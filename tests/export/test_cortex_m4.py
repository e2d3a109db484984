"""Exports on a Cortex-M4, under QEMU."""

import pytest
from microcontroller import Firmware, printed_rows
from support import example

import lossyloop

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cortex-m4")]

KNOWN_LOOP = r"""
#include <stdio.h>
#include "board.h"

int main(void)
{
    uint32_t turns = 50000, clock = board_clock();
    __asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(turns) : : "cc");
    printf("counted %lu\n", board_instructions_since(clock));
    return 7;
}
"""


@pytest.fixture(scope="module")
def cart_pole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cart-pole")
    lossyloop.export(example("cart-pole"), out=folder)
    return Firmware(folder)


def test_the_board_counts_instructions_and_passes_the_status_on(cart_pole, tmp_path):
    (tmp_path / "loop.c").write_text(KNOWN_LOOP)
    done = cart_pole.run(tmp_path / "loop.c")
    assert done.returncode == 7
    assert 100_000 <= printed_rows(done, "counted").item() <= 100_020


def test_its_vectors_pass_in_time_for_a_kilohertz(cart_pole):
    done, steps = cart_pole.replay()
    assert done.returncode == 0 and "Passed" in done.stdout
    assert len(steps.instructions) >= 200 and not steps.fell_back.any()
    assert steps.instructions.max() < 100_000


def test_the_controller_fits_32_kb_of_flash_and_16_of_ram(cart_pole):
    footprint = cart_pole.controller_footprint()
    assert 10_000 < footprint.flash <= 32_000
    assert footprint.stack > 0 and footprint.ram <= 16_000


def test_the_actuator_fits_4_kb_of_flash_and_1_of_ram(cart_pole):
    footprint = cart_pole.actuator_footprint()
    assert 1000 < footprint.flash <= 4000
    assert footprint.stack > 0 and footprint.ram <= 1000


def test_the_papers_policy_is_found_with_fused_multiplications_too(tmp_path):
    """Its QP is the worst conditioned of the examples', and the board rounds unlike the host."""
    lossyloop.export(example("paper"), out=tmp_path)
    done, steps = Firmware(tmp_path).replay()
    assert done.returncode == 0 and not steps.fell_back.any()
