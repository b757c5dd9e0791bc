"""Judging other solvers' answers, and studying a problem."""
