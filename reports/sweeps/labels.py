"""Short names for the keys and values that a sweep varies."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any


class Labels:
    """A short text for each varied value. Values that differ never share one."""

    def __init__(self, vary: Mapping[str, list[Any]]) -> None:
        self._texts = {key: _distinct_texts(values) for key, values in vary.items()}

    def of(self, key: str, value: Any) -> str:
        return self._texts[key][json.dumps(value)]

    def row(self, settings: Mapping[str, Any]) -> list[str]:
        return [self.of(key, value) for key, value in settings.items()]


def _distinct_texts(values: list[Any]) -> dict[str, str]:
    """By each value's JSON. The first spelling that tells them all apart is taken."""
    unique = {json.dumps(value): value for value in values}
    whole = [value if isinstance(value, str) else code for code, value in unique.items()]
    for texts in (map(_shortened, whole), map(_shortened, _differing_parts(whole)), whole):
        labels = dict(zip(unique, texts, strict=True))
        if len(set(labels.values())) == len(labels):
            return labels
    return {code: code for code in unique}


def _shortened(text: str) -> str:
    return text if len(text) <= 30 else f"{text[:12]}...{text[-15:]}"


def _differing_parts(texts: list[str]) -> list[str]:
    """Without the start and the end that all share, but for a few characters of each."""
    head = _shared_start(texts) - 6
    tail = _shared_start([text[::-1] for text in texts]) - 6
    if tail > 0:
        texts = [f"{text[:-tail]}..." for text in texts]
    if head > 0:
        texts = [f"...{text[head:]}" for text in texts]
    return texts


def _shared_start(texts: list[str]) -> int:
    """The number of first characters that all share."""
    for index, characters in enumerate(zip(*texts, strict=False)):
        if len(set(characters)) > 1:
            return index
    return min(map(len, texts))


def short_keys(keys: Iterable[str]) -> dict[str, str]:
    """The last part of each key, where that is enough to tell it from the others."""
    ends = {key: key.rpartition(".")[2] for key in keys}
    uses = Counter(ends.values())
    return {key: end if uses[end] == 1 else key for key, end in ends.items()}
