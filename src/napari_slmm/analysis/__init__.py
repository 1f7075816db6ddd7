"""What is computed from a result: scores, overlap, derived images, plots and reports."""
