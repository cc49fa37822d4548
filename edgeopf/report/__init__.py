"""Results for people: the terminal summary, and self-contained HTML pages."""
