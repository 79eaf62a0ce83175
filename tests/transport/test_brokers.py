import subprocess
from datetime import UTC, datetime

import pytest

from edgebp.errors import InputError
from edgebp.formats.settings import Section
from edgebp.transport.brokers import read_brokers
from edgebp.transport.certificate import summarise
from edgebp.transport.mqtt import Address
from harness.needs import program
from harness.provisioned import provision

TLS = {"broker": "mqtts://hub", "ca": "ca.crt", "certificate": "agent.crt", "key": "agent.key"}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = provision(tmp_path_factory.mktemp("fleet")) / "bus4"
    (folder / "password").write_bytes(b"\xef\xbb\xbf secret \r\n")
    (folder / "two").write_text("me\nsecret\n")
    lock = "pkey -in agent.key -out locked.key -aes128 -passout pass:unused"
    subprocess.run([program("openssl"), *lock.split()], cwd=folder, check=True)
    return folder


def read(bundle, keys, override=None):
    return read_brokers(Section(bundle / "agent.toml", "", keys, None), override)


def test_tls_has_its_own_port():
    assert Address.parse("mqtts://hub") == Address("hub", 8883, tls=True)
    assert str(Address.parse("MQTTS://[::1]")) == "mqtts://[::1]:8883"


def test_an_override_keeps_the_credentials_and_no_repr_shows_the_password(bundle):
    keys = TLS | {"username": "me", "password_file": "password"}
    (address,) = read(bundle, keys, "mqtts://other")
    assert (address.host, address.credentials) == ("other", read(bundle, keys)[0].credentials)
    assert address.credentials.password() == " secret "
    assert "secret" not in f"{address} {address!r} {address.credentials!r}"
    with pytest.raises(InputError, match="this is for TLS"):
        read(bundle, keys, "mqtt://other")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (TLS | {"broker": ["mqtts://a", "mqtt://b"]}, "ca: this is for TLS"),
        ({"broker": [["mqtt://me:secret@hub"]]}, "broker: must be text"),
        ({"broker": "mqtts://hub", "certificate": "agent.crt"}, "key: missing"),
        ({"password_file": "password"}, "username: missing"),
        ({"username": "me", "password_file": "secret"}, "password_file: names no file"),
        ({"username": "me", "password_file": "two"}, "on one line"),
        (TLS | {"key": "-----BEGIN\nsecret"}, "key: must be the name of a file"),
        (TLS | {"key": "../bus5/agent.key"}, "do not match"),
        (TLS | {"key": "locked.key"}, "has a passphrase"),
        (TLS | {"key": "password"}, "PEM form"),
        (TLS | {"ca": "password"}, "not a certificate"),
    ],
)
def test_faulty_credentials_are_named_but_never_quoted(bundle, keys, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(bundle, keys)
    assert "secret" not in str(caught.value)


def test_a_certificate_from_openssl_is_summarised(bundle):
    make = "req -x509 -key agent.key -subj /O=Grid/CN=east -days 40000 -out own.crt"
    subprocess.run([program("openssl"), *make.split()], cwd=bundle, check=True)
    name, start, end = summarise(bundle / "own.crt")
    assert (name, (end - start).days, (datetime.now(UTC) - start).days) == ("east", 40000, 0)
    with pytest.raises(InputError, match="dates"):
        summarise(bundle / "agent.key")
