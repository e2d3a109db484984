"""The kinds that solve the paper's program, or a part of it. They share their keys."""

from lossyloop.controller.kinds import catalogue
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.scenario.kinds.predictive import PredictiveTable


class Sparse(PredictiveTable):
    uses_mu = True

    def make_kind(self) -> Kind:
        return catalogue.SPARSE


class Spc(PredictiveTable):
    def make_kind(self) -> Kind:
        return catalogue.SPC


class Mpc(PredictiveTable):
    def make_kind(self) -> Kind:
        return catalogue.MPC


class Ppc(PredictiveTable):
    def make_kind(self) -> Kind:
        return catalogue.PPC


class GuardedPpc(PredictiveTable):
    def make_kind(self) -> Kind:
        return catalogue.GUARDED_PPC
