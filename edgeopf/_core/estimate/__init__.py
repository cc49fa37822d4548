"""The numerics of the nodes' state estimate. See docs/feedback.md."""
