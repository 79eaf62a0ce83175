"""A private certificate authority for one fleet.

A Raspberry Pi has no battery for its clock, and may boot in 1970. So everything here is valid
from then. The authority and its revocation list never lapse: if either did, the broker would
refuse every device at once.
"""

from __future__ import annotations

import contextlib
import ipaddress
import logging
import secrets
import time
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from edgebp.errors import InputError
from edgebp.provision import devices
from edgebp.provision.devices import Device
from edgebp.provision.issuer import CERTIFICATES
from edgebp.provision.output import AUTHORITY, File, Files, Output
from edgebp.transport.certificate import RENEW_WITHIN_DAYS
from edgebp.transport.mqtt import Address

log = logging.getLogger("edgebp")

ALWAYS = datetime(1970, 1, 1, tzinfo=UTC)
FOR_EVER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)  # RFC 5280's "no expiration"

_PEM = serialization.Encoding.PEM
_Key = ec.EllipticCurvePrivateKey


class Authority:
    kind = CERTIFICATES

    def __init__(self, output: Output, days: float) -> None:
        """Load or create the authority. `days` is the life of the certificates that it issues."""
        self._output, self._register = output, output.register
        self._now = datetime.now(UTC)
        self._until = self._now + timedelta(days)
        if not self._register.issued:
            self._key = _new_key()
            name = _name(f"edgebp authority {secrets.token_hex(4)}")
            draft = _draft(name, name, self._key, FOR_EVER, authority=True)
            self._certificate = draft.sign(self._key, hashes.SHA256())
        elif stored := self._stored(f"{AUTHORITY}/ca"):
            self._certificate, self._key = stored
        else:
            folder = output.folder / AUTHORITY
            raise InputError(f"{folder}: ca.key or ca.crt is missing or damaged: restore a backup")
        self._signed_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())

    def settings(self, device: Device) -> dict[str, str]:
        return {"ca": "ca.crt", "certificate": f"{device.role}.crt", "key": f"{device.role}.key"}

    def issue(self, device: Device, *, renew: bool = False) -> Files:
        stem = f"{device.folder}/{device.role}"
        if renew:
            self._revoke(device.identity)
        serials = self._register.issued.setdefault(device.identity, [])
        stored = self._stored(stem)
        if stored and self._stands(stored[0], device, renewing=renew):
            certificate, key = stored
            if _hosts_of(certificate) != self._hosts(device):
                certificate = self._certify(device, key)
        else:
            # The old one stays valid: its bundle may have been moved to a device that is using it.
            certificate = self._certify(device, key := _new_key())
        if _serial(certificate) not in serials:
            serials.append(_serial(certificate))
        if (end := certificate.not_valid_after_utc) < self._now + timedelta(RENEW_WITHIN_DAYS):
            log.warning("%s's certificate ends on %s: renew it", device.identity, end.date())
        authority = File(self._certificate.public_bytes(_PEM))
        return _pair(stem, certificate, key) | {f"{device.folder}/ca.crt": authority}

    def conclude(self) -> Files:
        for identity in self._register.barred:
            self._revoke(identity)
        revocations = File(self._revocation_list())
        brokers = (device.folder for device in self._brokers())
        lists = {f"{folder}/crl.pem": revocations for folder in (AUTHORITY, *brokers)}
        return _pair(f"{AUTHORITY}/ca", self._certificate, self._key) | lists

    def _revoke(self, identity: str) -> None:
        for serial in self._register.issued.get(identity, ()):
            self._register.revoked.setdefault(serial, int(time.time()))

    def _stands(self, certificate: x509.Certificate, device: Device, *, renewing: bool) -> bool:
        """Whether to keep a stored certificate. A revoked one stays if its device is barred."""
        serial = _serial(certificate)
        if renewing or serial not in self._register.issued[device.identity]:
            return False
        return serial not in self._register.revoked or device.identity in self._register.barred

    def _stored(self, stem: str) -> tuple[x509.Certificate, _Key] | None:
        with contextlib.suppress(ValueError, TypeError):
            certificate = x509.load_pem_x509_certificate(self._output.read(f"{stem}.crt") or b"")
            key = serialization.load_pem_private_key(self._output.read(f"{stem}.key") or b"", None)
            if isinstance(key, _Key) and key.public_key() == certificate.public_key():
                return certificate, key
        return None

    def _hosts(self, device: Device) -> list[x509.GeneralName]:
        url = self._brokers().get(device)
        return [_host(Address.parse(url).host)] if url else []

    def _brokers(self) -> dict[Device, str]:
        own = {devices.broker(n): url for n, url in enumerate(self._register.brokers)}
        return own | {Device("broker", name): url for name, url in self._register.regions.items()}

    def _certify(self, device: Device, key: _Key) -> x509.Certificate:
        # One purpose each, so that no device can pose as the broker, nor the broker as a device.
        hosts = self._hosts(device)
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        draft = (
            _draft(_name(device.identity), self._certificate.subject, key, self._until)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(self._signed_by, critical=False)
        )
        if hosts:
            draft = draft.add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        return draft.sign(self._key, hashes.SHA256())

    def _revocation_list(self) -> bytes:
        revoked = self._register.revoked
        stored = self._output.read(f"{AUTHORITY}/crl.pem") or b""
        with contextlib.suppress(ValueError):  # Signing it again would make it look like news.
            old = x509.load_pem_x509_crl(stored)
            same = {f"{entry.serial_number:x}" for entry in old} == revoked.keys()
            if same and old.is_signature_valid(self._key.public_key()):
                return stored
        entries = [
            x509.RevokedCertificateBuilder(int(serial, 16), datetime.fromtimestamp(at, UTC)).build()
            for serial, at in revoked.items()
        ]
        return (
            x509.CertificateRevocationListBuilder(
                self._certificate.subject, ALWAYS, FOR_EVER, revoked_certificates=entries
            )
            .add_extension(self._signed_by, critical=False)
            .add_extension(x509.CRLNumber(len(revoked)), critical=False)
            .sign(self._key, hashes.SHA256())
            .public_bytes(_PEM)
        )


def _new_key() -> _Key:
    return ec.generate_private_key(ec.SECP256R1())


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _serial(certificate: x509.Certificate) -> str:
    return f"{certificate.serial_number:x}"


def _draft(
    subject: x509.Name, issuer: x509.Name, key: _Key, until: datetime, *, authority: bool = False
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(ALWAYS)
        .not_valid_after(until)
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _hosts_of(certificate: x509.Certificate) -> list[x509.GeneralName]:
    values = (extension.value for extension in certificate.extensions)
    return [name for v in values if isinstance(v, x509.SubjectAlternativeName) for name in v]


def _pair(stem: str, certificate: x509.Certificate, key: _Key) -> Files:
    private = key.private_bytes(
        _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return {f"{stem}.key": File(private, True), f"{stem}.crt": File(certificate.public_bytes(_PEM))}
