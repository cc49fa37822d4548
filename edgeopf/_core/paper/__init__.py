"""The iteration of Sun, Phan and Ghosh as they print it."""
