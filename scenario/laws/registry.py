"""The loss laws by name, and which of them a table means."""

from collections.abc import Mapping
from typing import Any

from lossyloop.scenario.keys.table import Keys, keys_of_kinds, load_kinds
from lossyloop.scenario.keys.values import Choice
from lossyloop.scenario.laws.law import LawTable
from lossyloop.scenario.place import Place

LAWS = {
    "bernoulli": "lossyloop.scenario.laws.markov:Bernoulli",
    "gilbert-elliott": "lossyloop.scenario.laws.markov:GilbertElliott",
    "trace": "lossyloop.scenario.laws.trace:Trace",
}


def law_keys() -> Keys:
    return keys_of_kinds(LAWS, None, "The loss law. If left out, it follows from the other keys.")


def read_law(values: Mapping[str, Any], place: Place) -> LawTable:
    """The law's part of a link's table."""
    laws: dict[str, type[LawTable]] = load_kinds(LAWS)
    owners = {key: [kind for kind in laws if key in laws[kind].telling_keys()] for key in values}
    owners = {key: kinds for key, kinds in owners.items() if kinds}
    overridden = [key for key in owners if place.at(key).overridden]
    if "kind" in values:
        kind = Choice(LAWS).check(values["kind"], place.at("kind"))
    else:
        kind = _implied_kind(owners, overridden or list(owners), place)
    # An override that would change nothing is a mistake, unless kind is overridden with it.
    if not place.at("kind").overridden:
        for key in overridden:
            if kind not in owners[key]:
                raise place.at(key).error(
                    f"has no effect on a {kind} link. "
                    f"Set {place.name}.kind={owners[key][0]} with it."
                )
    return laws[kind].read({**values, "kind": kind}, place)


def _implied_kind(owners: dict[str, list[str]], deciding: list[str], place: Place) -> str:
    """The law that has all the `deciding` keys, and most of the others. The first wins a tie."""
    candidates = [kind for kind in LAWS if all(kind in owners[key] for key in deciding)]
    if not candidates:
        rivals = [kind for kind in LAWS if any(kind == owners[key][0] for key in deciding)]
        raise place.at("kind").error(
            f"is missing, and there are keys for both {rivals[0]} and {rivals[1]}. "
            "Add it, or remove those of one."
        )
    return max(candidates, key=lambda kind: sum(kind in kinds for kinds in owners.values()))
