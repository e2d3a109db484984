"""What every study says of its cases."""


def scope_text(cases: int) -> list[str]:
    return [
        f"Each figure is the worst of {cases} cases of [uncertainty].",
        "The cases are no proof for what lies between them.",
    ]
