"""Estimation problems for censored values, data in time and two variables."""
