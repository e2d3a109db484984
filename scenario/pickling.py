"""Objects as text, for processes that we start ourselves. It imports nothing of ours."""

import base64
import pickle
from typing import Any


def pickled(value: object) -> str:
    return base64.b64encode(pickle.dumps(value)).decode()


def unpickled(text: str) -> Any:
    """It can run any code, so it is never for a file or a peer's message."""
    return pickle.loads(base64.b64decode(text))
