"""Summaries, comparisons and plots of the files that the commands write."""
