"""The demo: one logistic model of the Wisconsin breast cancer data, fitted in three ways."""
