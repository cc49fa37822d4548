"""Correct the model by what is measured, and defend the voltage locally. See docs/feedback.md."""
