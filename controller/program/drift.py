from lossyloop.controller.problem import LEAST_MARGIN

__all__ = ["LEAST_MARGIN"]
