"""A deployment's own certificate authority. Keys and certificates go in and out as PEM."""

import ipaddress
from collections.abc import Collection
from datetime import UTC, datetime
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# A device without a battery wakes up in 1970, and an expiry would stop a whole grid at once.
# So certificates hold at every date (RFC 5280, 4.1.2.5), and end by revocation.
_BEGINNING = datetime(1970, 1, 1, tzinfo=UTC)
_NEVER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_PEM = serialization.Encoding.PEM


class Credential(NamedTuple):
    certificate: bytes
    key: bytes


class Authority:
    """Signs certificates and revocation lists. Raises ValueError for a damaged credential."""

    def __init__(self, credential: Credential) -> None:
        self.credential = credential
        self._subject = x509.load_pem_x509_certificate(credential.certificate).subject
        self._key = _matching_key(credential)
        self._key_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())

    @classmethod
    def create(cls) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        name = _name(f"edgeopf authority {x509.random_serial_number():x}"[:34])
        builder = _builder(name, name, key, signs_certificates=True)
        return cls(_credential(builder.sign(key, hashes.SHA256()), key))

    def issue(self, name: str, host: str | None = None) -> Credential:
        """Make a client's credential or, given a host, a server's. Neither serves as the other."""
        key = ec.generate_private_key(ec.SECP256R1())
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if host else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = (
            _builder(_name(name), self._subject, key, signs_certificates=False)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(self._key_id, critical=False)
        )
        if host:
            builder = builder.add_extension(_host_names(host), critical=False)
        return _credential(builder.sign(self._key, hashes.SHA256()), key)

    def revocation_list(self, serials: Collection[int]) -> bytes:
        builder = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(self._subject)
            .last_update(_BEGINNING)
            .next_update(_NEVER)
            .add_extension(self._key_id, critical=False)
            # RFC 5280, 5.2.3, wants a number that rises. No serial ever leaves the list.
            .add_extension(x509.CRLNumber(len(serials) + 1), critical=False)
        )
        for serial in sorted(serials):
            entry = x509.RevokedCertificateBuilder(serial, _BEGINNING).build()
            builder = builder.add_revoked_certificate(entry)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)


def serial_number(certificate: bytes) -> int:
    return x509.load_pem_x509_certificate(certificate).serial_number


def common_name(certificate: bytes) -> str:
    subject = x509.load_pem_x509_certificate(certificate).subject
    return str(subject.get_attributes_for_oid(NameOID.COMMON_NAME)[0].value)


def revoked_serials(revocation_list: bytes) -> set[int]:
    return {entry.serial_number for entry in x509.load_pem_x509_crl(revocation_list)}


def names_host(certificate: bytes, host: str) -> bool:
    extensions = x509.load_pem_x509_certificate(certificate).extensions
    return any(extension.value == _host_names(host) for extension in extensions)


def key_fits(credential: Credential) -> bool:
    try:
        _matching_key(credential)
    except ValueError:
        return False
    return True


def _matching_key(credential: Credential) -> ec.EllipticCurvePrivateKey:
    public = x509.load_pem_x509_certificate(credential.certificate).public_key()
    try:
        key = serialization.load_pem_private_key(credential.key, password=None)
    except TypeError:
        raise ValueError("the key is encrypted") from None
    if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != public:
        raise ValueError("the key does not belong to the certificate")
    return key


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host_names(host: str) -> x509.SubjectAlternativeName:
    try:
        return x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))])
    except ValueError:
        return x509.SubjectAlternativeName([x509.DNSName(host.encode("idna").decode())])


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    *,
    signs_certificates: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(signs_certificates, 0 if signs_certificates else None)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_BEGINNING)
        .not_valid_after(_NEVER)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _credential(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> Credential:
    secret = key.private_bytes(
        _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return Credential(certificate.public_bytes(_PEM), secret)
