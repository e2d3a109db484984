"""From what a user wrote to checked, typed values."""

from lossyloop.scenario.json_schema import schema

__all__ = ["schema"]
