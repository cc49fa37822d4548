"""The bundled examples, both synthetic."""

from pathlib import Path

FEEDER = Path(__file__).with_name("feeder.m")  # 30 buses, with seven solar plants
UNBALANCED = Path(__file__).with_name("unbalanced.dss")  # 14 buses, with five
