"""From inputs and measurements to a solve, and from its answer to checked set-points."""
