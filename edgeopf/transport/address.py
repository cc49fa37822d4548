"""Where the broker is, and how to log in to it."""

from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from edgeopf.errors import InputError
from edgeopf.tables import Table
from edgeopf.transport.topics import NAME_RULE, is_prefix

MIN_PAYLOAD_BYTES = 256
MAX_PAYLOAD_BYTES = 65_536
FILE_KEYS = ("ca_file", "cert_file", "key_file", "password_file")
_AWS_HOSTS = (".amazonaws.com", ".amazonaws.com.cn")
_SCHEMES = {"mqtt": False, "tcp": False, "mqtts": True, "ssl": True}


class Broker(NamedTuple):
    """The [broker] table. Neither str() nor repr() shows the password."""

    host: str
    port: int = 1883
    tls: bool = False
    username: str | None = None
    password: str | None = None
    prefix: str = "edgeopf"
    ca_file: Path | None = None  # None: the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None
    password_file: Path | None = None
    max_payload_bytes: int = MAX_PAYLOAD_BYTES  # of a frame; longer messages are split
    exact_filters: bool = False  # subscribe to each input by name, as AWS IoT needs

    def __repr__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def parse_url(url: str) -> Broker:
    """Read mqtt://[user[:password]@]host[:port], or mqtts:// for TLS."""
    try:
        parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
        extra = parts.path.strip("/") or parts.query or parts.fragment
        sound = parts.scheme in _SCHEMES and host.isprintable() and " " not in host
    except ValueError:
        sound = False
    if not sound or not host or extra or port == 0:
        # The URL may hold a password, so it is not repeated.
        raise InputError("the broker's URL must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")
    tls = _SCHEMES[parts.scheme]
    username, password = (unquote(s) if s else None for s in (parts.username, parts.password))
    return Broker(host, port or (8883 if tls else 1883), tls, username, password)


def read_broker(table: Table, folder: Path) -> Broker:
    """Read the [broker] table, whose paths are relative to `folder`."""
    broker = Broker("", tls=True)
    url = table.text("url")
    try:
        broker = parse_url(url) if "url" in table else broker
    except InputError as error:
        table.fault(str(error))
    files: dict[str, Any] = {key: folder / table.text(key) for key in FILE_KEYS if key in table}
    broker = broker._replace(
        username=table.text("username") if "username" in table else broker.username,
        prefix=table.text("prefix", "edgeopf"),
        **files,
        exact_filters=table.flag("exact_filters", broker.host.endswith(_AWS_HOSTS)),
        max_payload_bytes=table.integer(
            "max_payload_bytes", MAX_PAYLOAD_BYTES, MIN_PAYLOAD_BYTES, MAX_PAYLOAD_BYTES
        ),
    )
    if not is_prefix(broker.prefix):
        table.fault(f"prefix must be levels joined by '/', each of {NAME_RULE}")
    if (broker.cert_file is None) != (broker.key_file is None):
        table.fault("cert_file and key_file go together")
    if not broker.tls and (broker.ca_file or broker.cert_file):
        table.fault("certificates need a url that starts with mqtts://")
    if (broker.password or broker.password_file) and not broker.username:
        table.fault("a password needs a username")
    for key, path in files.items():
        try:
            path.open("rb").close()
        except (OSError, ValueError) as error:
            table.fault(f"{key}: cannot read {str(path)!r}: {getattr(error, 'strerror', error)}")
    table.finish()
    return broker
