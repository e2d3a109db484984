"""The JSON Schema of a scenario file, from the models that check it."""

from typing import Annotated, Any

from pydantic import TypeAdapter
from pydantic.fields import FieldInfo

from lossyloop.scenario.keys.table import Table, TableReader, named_tables_of, subtable_of
from lossyloop.scenario.keys.values import JsonSchema
from lossyloop.scenario.root import RootTable

_NOTHING: JsonSchema = {"not": {}}


def schema() -> dict[str, Any]:
    """The JSON Schema (draft 7) of a scenario file, as `lossyloop schema` prints it.

    It describes each key by itself. Only `load_scenario` checks keys against each other.
    """
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "lossyloop scenario"}
    return head | _table_schema(RootTable)


def _table_schema(table: TableReader) -> JsonSchema:
    forms_by_key: dict[str, list[JsonSchema]] = {}
    for key, field in table.known_keys():
        form = _key_schema(field)
        if form is not None and form not in forms_by_key.setdefault(key, []):
            forms_by_key[key].append(form)
    properties = {
        key: forms[0] if len(forms) == 1 else {"anyOf": forms}
        for key, forms in forms_by_key.items()
    }
    found = {"type": "object", "properties": properties, "additionalProperties": False}
    # What only one kind or law requires is not required of the table.
    if isinstance(table, type) and issubclass(table, Table):
        own = table.model_fields
        required = [key for key in properties if key in own and own[key].is_required()]
        if required:
            found["required"] = required
        extra = table.model_config.get("json_schema_extra")
        if isinstance(extra, dict):
            found |= extra
    return found


def _key_schema(field: FieldInfo) -> JsonSchema | None:
    """None for a key that only Python can give."""
    about: JsonSchema = {"description": field.description} if field.description else {}
    table = subtable_of(field)
    if table is not None:
        return about | _table_schema(table)
    form = _value_schema(field)
    if form == _NOTHING:
        return None
    if each := named_tables_of(field):
        form["additionalProperties"] = _table_schema(each)
    if not field.is_required() and field.default is not None:
        about["default"] = field.default
    return about | form


def _value_schema(field: FieldInfo) -> JsonSchema:
    annotation: Any = field.annotation
    for mark in field.metadata:
        annotation = Annotated[annotation, mark]
    form = TypeAdapter(annotation).json_schema()
    if "anyOf" not in form:
        return form
    alternatives = [each for each in form["anyOf"] if each != {"type": "null"}]  # TOML has no null
    return alternatives[0] if len(alternatives) == 1 else {"anyOf": alternatives}
