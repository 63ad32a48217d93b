"""Estimates and intervals, exact solvers and plots."""
