"""The result of `compare`. docs/guides/choosing-a-controller.md describes the keys of its JSON.

A number that is not finite is None. Earlier releases did not store all that has a default.
"""

from typing import Any, Literal, NamedTuple

from msgspec import UNSET, Struct, UnsetType, field

from lossyloop.study.folder import StudyFolder
from lossyloop.study.risks.results import Risk

COMPARE_FOLDER = StudyFolder(
    "comparison",
    "compare.json",
    2,
    {"study": "the comparison of another scenario, or with other options"},
)

# Why a candidate is set aside.
Objection = Literal[
    "diverged",
    "no_long_run",
    "unstable",
    "timing",
    "rounding",
    "fragile",
    "less_robust",
    "hopeless",
    "packets",
    "crossings",
]


class Refusal(Struct, frozen=True):
    name: str
    reason: str


class RoundedUp(Struct, frozen=True):
    """A candidate's paths with delays rounded up."""

    paths: int
    diverged: int
    cost_ratio: float | None
    much_worse: bool


class Row(NamedTuple):
    """A candidate's first figures, while the others are still running."""

    name: str
    is_yours: bool  # as it is, or retuned
    paths: int
    cost: float  # infinite if it diverged


class CandidateResult(Struct, frozen=True, kw_only=True):
    name: str
    kind: str
    own: bool
    retuned: bool = False
    settings: dict[str, Any]
    mu: float
    paths: int
    diverged: int
    average_cost: float | None
    average_cost_stderr: float | None
    worst_cost: float | None = None  # None beside a `worst_case` if the plant is lost there
    worst_cost_stderr: float | None = None
    worst_case: str | None = None  # None if it met no other case
    packets_sent: float | None
    bytes_sent: float | None
    tracking_rms: float | UnsetType | None = UNSET
    limit_violation_percent: float | UnsetType | None = UNSET
    solver_fallbacks: int
    lower_bound: float | None = field(name="cost_limit")
    diagnostics: list[str] = field(name="doubts")
    stability: str | None = None
    guaranteed: bool
    reasons: list[str]
    packet_share: float
    bytes_per_step: float
    fits_datagram: bool = True
    rounded_up: RoundedUp | None = None
    objection: Objection | None
    recommended: bool
    tie: bool
    excess: float | None  # over the choice's cost on the same paths, as a share of that
    excess_low: float | None
    excess_high: float | None
    risk: Risk | None

    @property
    def suffers_rounded_up(self) -> bool:
        return self.rounded_up is not None and self.rounded_up.much_worse

    @property
    def difference(self) -> tuple[float, float]:
        """`excess`, and half of its interval. Only for one that was set beside the choice."""
        assert self.excess is not None and self.excess_high is not None
        return self.excess, self.excess_high - self.excess


class Comparison(Struct, frozen=True, kw_only=True):
    format: int
    scenario: str
    recommended: dict[str, Any] | None
    controller_table: str | None
    candidates: list[CandidateResult]
    refused: list[Refusal]
    lower_bound: float | None = field(name="cost_limit")
    lower_bound_caveat: str | None = field(name="cost_limit_caveat", default=None)
    bound_is_of_model: bool = field(name="limit_is_of_model")
    max_packet_share: float
    crossing_chance: float | None
    default_weights: list[str]
    cases: list[str] = []  # besides the loop as modelled
    by_worst_case: bool = False  # whether they are those of [uncertainty]
    integral_action: bool = False  # whether ours were given it, since the user's law has it
    long_run: bool
    steps: int
    warmup: int
    dt: float | None
    versions: dict[str, str] = {}
    notes: list[str] = []
    exportable: bool | None = None  # whether `export` can write the choice's controller as C
    export_refusal: str | None = None  # if not, why

    @property
    def chosen(self) -> CandidateResult | None:
        return next((each for each in self.candidates if each.recommended), None)

    @property
    def own(self) -> CandidateResult:
        return next(each for each in self.candidates if each.own)
