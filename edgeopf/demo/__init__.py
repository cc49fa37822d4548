"""The bundled example: a synthetic 30-bus feeder with seven solar plants."""

from pathlib import Path

FEEDER = Path(__file__).with_name("feeder.m")
