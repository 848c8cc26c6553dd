"""Which authorities may vouch for a certificate."""

import datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from starfed_proto.identity import is_issued_by

KEY = ec.generate_private_key(ec.SECP256R1())
AUTHORITY, LEAF = x509.BasicConstraints(True, None), x509.BasicConstraints(False, None)
SIGNS_ONLY_DATA = x509.KeyUsage(True, *[False] * 8)


def issued(subject, *extensions, days=(-1, 1)):
    start, end = (datetime.datetime.now(datetime.UTC) + datetime.timedelta(each) for each in days)
    names = (x509.Name.from_rfc4514_string(f"CN={name}") for name in ("authority", subject))
    builder = x509.CertificateBuilder(*names, KEY.public_key(), 1, start, end)
    for extension in extensions:
        builder = builder.add_extension(extension, critical=True)
    return builder.sign(KEY, hashes.SHA256())


@pytest.mark.parametrize(
    ("extensions", "days"),
    [
        ([AUTHORITY], (-2, -1)),
        ([AUTHORITY], (1, 2)),
        ([LEAF], (-1, 1)),
        ([], (-1, 1)),
        ([AUTHORITY, SIGNS_ONLY_DATA], (-1, 1)),
    ],
    ids=["expired", "not valid yet", "no authority", "silent on it", "its key is for other uses"],
)
def test_an_issuer_must_be_valid_and_have_the_right_to_issue(extensions, days):
    unfit, north = issued("authority", *extensions, days=days), issued("north", LEAF)
    assert not is_issued_by(north, [unfit])
    assert is_issued_by(north, [unfit, issued("authority", AUTHORITY)])


def test_a_self_signed_certificate_that_is_trusted_vouches_for_itself():
    own = issued("authority", LEAF)
    assert is_issued_by(own, [own])
