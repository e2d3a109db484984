"""The policy, its program, stability, solvers and the controller role."""

from typing import TYPE_CHECKING

from lossyloop._lazy import loader

__all__ = ["Policy"]

if TYPE_CHECKING:
    from lossyloop.controller.qp.policy import Policy
else:
    __getattr__, __dir__ = loader(
        __name__,
        {
            "Policy": "lossyloop.controller.qp.policy",
        },
    )
