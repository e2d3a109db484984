"""The verdict on stability in one plain sentence, with its main cause."""

import re
from collections.abc import Sequence

# Causes that go before all others, the gravest first, and how each is said when it stands alone.
_MAIN_CAUSES = {
    r"\(A, B\) is not stabilisable: (.*)": r"\1",
    r"the link delivers no packet in time": r"\g<0>",
    r"A is unstable: its spectral radius (.+) exceeds 1": (
        r"the plant is unstable (spectral radius \1) and its inputs are bounded"
    ),
    r"A is not Lyapunov stable.*": (
        "the plant has a Jordan block on the unit circle, as a double integrator has"
    ),
}


def stability_clause(status: str | None, reasons: Sequence[str]) -> str:
    """`status` is None in what an early release stored."""
    if not reasons:
        return "stability is guaranteed: the state stays bounded in mean square"
    if status == "stable":
        return "the loop is stable in mean square, as long as no input saturates"
    if status in ("bounded", "undecided", "unstable"):
        return reasons[0]  # which says what is known
    return f"stability is not guaranteed, because {_main_cause(reasons)}"


def stability_sentence(status: str | None, reasons: Sequence[str]) -> str:
    clause = stability_clause(status, reasons)
    return f"{clause[0].upper()}{clause[1:]}."


def _main_cause(reasons: Sequence[str]) -> str:
    for pattern, plainly in _MAIN_CAUSES.items():
        for reason in reasons:
            if re.search(pattern, reason):
                return re.sub(pattern, plainly, reason)
    return reasons[0]
