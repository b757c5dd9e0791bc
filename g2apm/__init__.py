"""Two-stage stochastic linear programs, solved to a bracket."""
