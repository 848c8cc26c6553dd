"""The demo: one logistic model of the Wisconsin breast cancer data, fitted in three ways."""

from starfed.demo.folders import prepare_cluster, prepare_local, prepare_study

__all__ = ["prepare_cluster", "prepare_local", "prepare_study"]
