"""The kinds of controller by name, and which of them a table means."""

from collections.abc import Mapping
from typing import Any

from lossyloop.readers.phrases import listed
from lossyloop.scenario.keys.table import Keys, keys_of_kinds, load_kinds
from lossyloop.scenario.keys.values import Choice
from lossyloop.scenario.kinds.controller import ControllerTable
from lossyloop.scenario.place import Place

KINDS = {
    "sparse": "lossyloop.scenario.kinds.built_in:Sparse",
    "spc": "lossyloop.scenario.kinds.built_in:Spc",
    "mpc": "lossyloop.scenario.kinds.built_in:Mpc",
    "ppc": "lossyloop.scenario.kinds.built_in:Ppc",
    "guarded-ppc": "lossyloop.scenario.kinds.built_in:GuardedPpc",
    "lqr": "lossyloop.scenario.kinds.linear:Lqr",
    "linear": "lossyloop.scenario.kinds.linear:Linear",
    "pid": "lossyloop.scenario.kinds.linear:Pid",
    "python": "lossyloop.scenario.kinds.python:Python",
}
DEFAULT_KIND = "sparse"
# These keys hold the user's own law, which must not be passed over for one of ours in silence.
_KIND_BY_KEY = {
    "K": "linear",
    "model": "linear",
    "kp": "pid",
    "ki": "pid",
    "kd": "pid",
    "code": "python",
    "parameters": "python",
}


class AnyKind:
    """Reads [controller] with the model of its `kind`."""

    def known_keys(self) -> Keys:
        return keys_of_kinds(KINDS, DEFAULT_KIND, "The kind of controller.")

    def read(self, values: Mapping[str, Any], place: Place) -> ControllerTable:
        laws = {key: kind for key, kind in _KIND_BY_KEY.items() if key in values}
        stated = values["kind"] if "kind" in values else _implied_kind(laws, place)
        kind = Choice(KINDS).check(stated, place.at("kind"))
        for key, owner in laws.items():
            if owner != kind and place.at(key).holds_override and not place.at("kind").overridden:
                raise place.at(key).error(
                    f"has no effect on the {kind} controller. Set controller.kind={owner} with it."
                )
        table: type[ControllerTable] = load_kinds(KINDS)[kind]
        return table.read({**values, "kind": kind}, place)


def _implied_kind(laws: Mapping[str, str], place: Place) -> str:
    kinds = sorted(set(laws.values()))
    if len(kinds) > 1:
        raise place.at("kind").error(
            f"is missing, and the keys are those of {listed(kinds)}. Set it to one of them."
        )
    return kinds[0] if kinds else DEFAULT_KIND
