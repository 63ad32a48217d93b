"""Intervals, summaries, tables and plots."""
