"""The policy, its program, stability, solvers and the controller role."""

from lossyloop.controller.program.policy import Policy

__all__ = ["Policy"]
