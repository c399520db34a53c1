"""Truncated series: Karhunen-Loève, Fourier, optimal linear estimation and scatter shapes."""
