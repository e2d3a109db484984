"""What every study says of its cases."""

NO_PROOF = "The cases are no proof for what lies between them."


def scope_text(cases: int, *, is_sampled: bool = False) -> str:
    drawn = ", a sample of the corners" if is_sampled else ""
    return f"Each figure is the worst of {cases} cases of [uncertainty]{drawn}.\n{NO_PROOF}"
