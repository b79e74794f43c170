"""TLS keys, made for one run. `Security.temporary` would give the workers the scheduler's own key."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from distributed import Security


class Identity(NamedTuple):
    """A private key and its self-signed certificate, as PEM text."""

    key: str
    certificate: str

    def security(self, trusted: str, *roles: str) -> Security:
        """Dask's settings for some of its roles to go by this identity. `trusted` is certificates, or their file."""
        keys = {f"tls_{role}_key": self.key for role in roles}
        certificates = {f"tls_{role}_cert": self.certificate for role in roles}
        return Security(require_encryption=True, tls_ca_file=trusted, **keys, **certificates)


def new_identity(role: str) -> Identity:
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"bwdask-{role}")])
    # A node's clock may be behind this machine's.
    yesterday = datetime.now(UTC) - timedelta(days=1)
    builder = x509.CertificateBuilder().subject_name(name).issuer_name(name).public_key(key.public_key())
    builder = builder.not_valid_before(yesterday).not_valid_after(yesterday + timedelta(days=366))
    certificate = builder.serial_number(x509.random_serial_number()).sign(key, hashes.SHA256())
    key_text = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
    return Identity(key_text, certificate.public_bytes(Encoding.PEM).decode())
