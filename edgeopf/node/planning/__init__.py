"""Plans over a receding horizon, and the batteries that follow them. docs/planning.md tells how."""
