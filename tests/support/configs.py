"""Values that a config may hold by mistake, as TOML."""

ODD_VALUES = ["inf", "-inf", "nan", "-1", "1e308", "1e-320", "9" * 400, "true", '"x"', '"\\u0000"']
ODD_VALUES += ["[]", "[[1]]", "[[1, 1], [1, 1]]", "{a = 1}", "1979-05-27"]
