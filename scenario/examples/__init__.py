"""The scenarios that `lossyloop init` writes."""

from importlib.resources import files

EXAMPLES = (
    "paper",
    "paper-bursty",
    "cart-pole",
    "servo",
    "masses",
    "quadruple-tank",
    "building",
    "dc-motor",
    "process",
    "platoon",
    "vehicle",
    "pendulum",
    "tanks",
)


def example_text(name: str) -> str:
    return files(__name__).joinpath(f"{name}.toml").read_text("utf-8")


def example_code(name: str) -> dict[str, str]:
    """The text of each file that must stand beside the scenario, by its name."""
    code = files(__name__).joinpath(f"{name}.py")
    return {code.name: code.read_text("utf-8")} if code.is_file() else {}
