"""From what a user wrote to checked, typed values."""

from typing import TYPE_CHECKING

from lossyloop._lazy import loader

__all__ = ["schema"]

if TYPE_CHECKING:
    from lossyloop.scenario.json_schema import schema
else:
    __getattr__, __dir__ = loader(
        __name__,
        {
            "schema": "lossyloop.scenario.json_schema",
        },
    )
