from lossyloop.controller.qp.cost import correlated_groups

__all__ = ["correlated_groups"]
