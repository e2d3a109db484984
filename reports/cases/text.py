"""What every study says of its cases."""

_NO_PROOF = "The cases are no proof for what lies between them."


def worst_case_text(name: str | None) -> list[str]:
    """Nothing without [uncertainty]."""
    return [f'That is for the worst case of [uncertainty], "{name}".', _NO_PROOF] if name else []


def scope_text(cases: int) -> list[str]:
    return [f"Each figure is the worst of {cases} cases of [uncertainty].", _NO_PROOF]
