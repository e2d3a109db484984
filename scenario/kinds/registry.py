"""The kinds of controller by name, and which of them a table means."""

from collections.abc import Mapping
from typing import Any

from lossyloop.scenario.kinds.controller import ControllerTable
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.table import Keys, keys_of_kinds, load_kinds
from lossyloop.scenario.tables.values import Choice

KINDS = {
    "sparse": "lossyloop.scenario.kinds.built_in:Sparse",
    "spc": "lossyloop.scenario.kinds.built_in:Spc",
    "mpc": "lossyloop.scenario.kinds.built_in:Mpc",
    "ppc": "lossyloop.scenario.kinds.built_in:Ppc",
    "guarded-ppc": "lossyloop.scenario.kinds.built_in:GuardedPpc",
}
DEFAULT_KIND = "sparse"


class AnyKind:
    """Reads [controller] with the model of its `kind`."""

    def known_keys(self) -> Keys:
        return keys_of_kinds(KINDS, DEFAULT_KIND, "The kind of controller.")

    def read(self, values: Mapping[str, Any], place: Place) -> ControllerTable:
        kind = Choice(KINDS).check(values.get("kind", DEFAULT_KIND), place.at("kind"))
        table: type[ControllerTable] = load_kinds(KINDS)[kind]
        return table.read({**values, "kind": kind}, place)
