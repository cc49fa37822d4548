"""What a run measured, its verdict and its report."""
