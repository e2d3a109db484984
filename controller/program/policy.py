from lossyloop.controller.qp.policy import Layout, Policy

__all__ = ["Layout", "Policy"]
