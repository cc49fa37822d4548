"""Which extra supplies each package that a light install leaves out."""

_EXTRAS = {
    "numpy": "solve",
    "scipy": "solve",
    "amqtt": "solve",
    "cryptography": "provision",
    "tomlkit": "provision",
    "power_grid_model": "hil",
    "sunspec2": "hil",
    "pandapower": "pandapower",
    "pandas": "pandapower",
    "dss": "opendss",
}


def install_hint(error: ModuleNotFoundError) -> str | None:
    """Say how to install the missing package, if it is one of the optional ones."""
    package = (error.name or "").partition(".")[0]
    if package not in _EXTRAS:
        return None
    extra = f"edgeopf[{_EXTRAS[package]}]"
    return f"this needs the package {package}, which is not installed: pip install '{extra}'"
