"""Plan a deployment's credentials: keep those that exist, issue the rest, revoke the unwanted.

    authority/ca.key, ca.pem     the authority
    authority/issued/NAME.crt    each certificate in force
    authority/revoked.crl        each one that no longer is

The authority's folder is the record, so a private key may move to its device for good.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import TypeVar

from edgeopf.errors import InputError
from edgeopf.fleet.provision import authority
from edgeopf.fleet.provision.authority import Authority, Credential
from edgeopf.fleet.provision.changes import ChangeSet

Parsed = TypeVar("Parsed")

_CA_KEY, _CA, _REVOKED = "authority/ca.key", "authority/ca.pem", "authority/revoked.crl"
_ISSUED = "authority/issued"
_PLACES = {"broker": "broker/broker", "monitor": "monitor", "operator": "operator"}


def plan_credentials(
    changes: ChangeSet, nodes: Sequence[str], host: str, renew: Collection[str]
) -> str:
    """Add a credential for each node, the broker, the monitor and the operator.

    Return the operator's user name at the broker.
    """
    wanted = [*_PLACES, *nodes]
    if unknown := sorted(set(renew) - set(wanted)):
        raise InputError(*(f"--renew {name[:60]!r}: there is no such node" for name in unknown))
    registry = _Registry(changes)
    for name in sorted(registry.issued.keys() - wanted):
        registry.withdraw(name)
    for name in wanted:
        server = host if name == "broker" else None
        if name in renew or not registry.is_valid(name, server):
            registry.issue(name, server)
        else:
            registry.keep(name)
    registry.publish()
    return authority.common_name(registry.issued["operator"])


def _place(name: str) -> str:
    return _PLACES.get(name, f"nodes/{name}")


class _Registry:
    def __init__(self, changes: ChangeSet) -> None:
        self._changes = changes
        self.issued = {
            path.stem: self._read(f"{_ISSUED}/{path.name}", authority.serial_number)[0]
            for path in sorted((changes.folder / _ISSUED).glob("*.crt"))
        }
        self._list, self._revoked = b"", set[int]()
        if self.issued or changes.read(_CA):
            self._ca = self._read(_CA, authority.serial_number)[0]
            self._list, self._revoked = self._read(_REVOKED, authority.revoked_serials)
        elif changes.read("ca.pem"):
            raise InputError(
                f"{changes.folder / 'authority'} is missing, and a new authority would lock every "
                "device out: put it back, or provision into an empty folder"
            )
        else:
            self._signer = Authority.create()
            self._ca = self._signer.credential.certificate
            changes.put(_CA_KEY, self._signer.credential.key, secret=True)
        changes.put(_REVOKED, self._list or self._signer.revocation_list([]))
        changes.put(_CA, self._ca)

    def _read(self, name: str, parse: Callable[[bytes], Parsed]) -> tuple[bytes, Parsed]:
        content = self._changes.read(name) or b""
        try:
            return content, parse(content)
        except ValueError:
            path = self._changes.folder / name
            raise InputError(f"{path}: missing or damaged; restore it from a backup") from None

    @cached_property
    def _signer(self) -> Authority:
        """The authority's key is read only when there is something to sign."""
        return self._read(_CA_KEY, lambda key: Authority(Credential(self._ca, key)))[1]

    def is_valid(self, name: str, host: str | None) -> bool:
        certificate = self.issued.get(name)
        if certificate is None or authority.serial_number(certificate) in self._revoked:
            return False
        return host is None or authority.names_host(certificate, host)

    def _revoke(self, name: str) -> None:
        self._revoked.add(authority.serial_number(self.issued.pop(name)))
        self._list = b""
        self._changes.notes.append(f"revoked the certificate of {name}: restart the broker")

    def withdraw(self, name: str) -> None:
        self._revoke(name)
        for file in (f"{_ISSUED}/{name}.crt", f"{_place(name)}.crt", f"{_place(name)}.key"):
            self._changes.remove(file)

    def issue(self, name: str, host: str | None) -> None:
        if name in self.issued:
            self._revoke(name)
        user = name
        if name == "operator" and self._revoked:
            # The broker stops serving the retained inputs of a user that the ACL no longer has.
            user = f"operator@{len(self._revoked)}"
            self._changes.notes.append(
                "the old operator's retained inputs are void: publish those that still hold again, "
                "and then restart the nodes, which keep the inputs that they have"
            )
        certificate, key = self._signer.issue(user, host)
        self.issued[name] = certificate
        self._changes.put(f"{_place(name)}.key", key, secret=True)
        self._changes.put(f"{_place(name)}.crt", certificate)
        self._changes.put(f"{_ISSUED}/{name}.crt", certificate)

    def keep(self, name: str) -> None:
        certificate, file = self.issued[name], f"{_place(name)}.key"
        self._changes.put(f"{_place(name)}.crt", certificate)
        key = self._changes.read(file)
        if key and authority.key_fits(Credential(certificate, key)):
            self._changes.put(file, key, secret=True)
        else:
            fault = "is not here" if key is None else "does not fit its certificate"
            self._changes.notes.append(f"{file} {fault}; if the key is lost, use --renew {name}")

    def publish(self) -> None:
        revocations = self._list or self._signer.revocation_list(self._revoked)
        for file in (_REVOKED, "broker/revoked.crl"):
            self._changes.put(file, revocations)
        for file in ("ca.pem", "nodes/ca.pem", "broker/ca.pem"):
            self._changes.put(file, self._ca)
        if key := self._changes.read(_CA_KEY):
            self._changes.put(_CA_KEY, key, secret=True)
