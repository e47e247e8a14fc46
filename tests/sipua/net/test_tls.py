"""Whom we trust, and the certificate that we show, on real loopback sockets."""

import asyncio
import socket
import ssl
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from websockets.asyncio.server import serve

from sipua import CallError, Config, ConfigError, UserAgent
from sipua.gateway.config import GatewayConfig, trunk_side
from sipua.sip.parser import parse
from tests.certificates import write_certificate

PEM = serialization.Encoding.PEM


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A CA without a key usage, as plain `openssl req -x509` makes it, and what it has signed."""
    folder, now = tmp_path_factory.mktemp("tls"), datetime.now(UTC)
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("ca", "server", "client")}
    names = {n: x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, n)]) for n in keys}
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    for serial, (name, key) in enumerate(keys.items(), 1):
        extension = x509.BasicConstraints(ca=True, path_length=None) if name == "ca" else loopback
        certificate = (
            x509.CertificateBuilder(names["ca"], names[name], key.public_key(), serial)
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + timedelta(days=1))
            .add_extension(extension, critical=name == "ca")
            .sign(keys["ca"], hashes.SHA256())
            .public_bytes(PEM)
        )
        form = PEM, serialization.PrivateFormat.PKCS8
        secret = key.private_bytes(*form, serialization.NoEncryption())
        locked = key.private_bytes(*form, serialization.BestAvailableEncryption(b"phrase"))
        kinds = {"crt": certificate, "key": secret, "pem": certificate + secret, "locked": locked}
        for suffix, data in kinds.items():
            (folder / f"{name}.{suffix}").write_bytes(data)
    write_certificate(folder, "stranger")
    return folder


def context_of(files, *, demands=True, version=ssl.TLSVersion.TLSv1_3):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(files / "server.pem")
    context.maximum_version = version
    if demands:
        context.load_verify_locations(files / "ca.crt")
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def accepted(data):
    return parse(data).response(200, tag="server").encode()


@asynccontextmanager
async def tls_server(context):
    """It answers one request. Its socket blocks, as asyncio's servers send no alerts."""

    def answer():
        with suppress(OSError), listener.accept()[0] as plain:
            plain.settimeout(5)
            with context.wrap_socket(plain.dup(), server_side=True) as secure:
                secure.sendall(accepted(secure.recv(4096)))
                secure.recv(1)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(5)
        serving = asyncio.create_task(asyncio.to_thread(answer))
        try:
            yield f"sip:a@127.0.0.1:{listener.getsockname()[1]};transport=tls"
        finally:
            await serving


@asynccontextmanager
async def wss_server(context):
    async def answer(connection):
        await connection.send(accepted(await connection.recv(decode=False)))
        await connection.wait_closed()

    async with serve(answer, "127.0.0.1", 0, ssl=context, subprotocols=["sip"]) as server:
        yield f"sip:a@127.0.0.1:{server.sockets[0].getsockname()[1]};transport=wss"


async def outcome(server, files, **settings):
    """Of a MESSAGE to that server: "sent", or the words of the error."""
    paths = {
        f"sip.{k}": str(files / name) for k, name in ({"ca_file": "ca.crt"} | settings).items()
    }
    config = Config.load(overrides={"sip.listen": "127.0.0.1:0", **paths})
    async with server as uri, UserAgent(config) as agent:
        try:
            await agent.send_message(uri, "hello")
        except CallError as error:
            return str(error)
    return "sent"


@pytest.mark.parametrize("strict_by_default", [False, True], ids=["as-it-is", "as-python-3.13"])
@pytest.mark.parametrize(
    ("trusted", "words"),
    [("ca.crt", "sent"), ("server.crt", "sent"), ("client.crt", "its certificate was refused")],
)
async def test_ca_file_holds_a_plain_ca_or_the_servers_own_certificate(
    files, tmp_path, monkeypatch, trusted, words, strict_by_default
):
    def create(make=ssl.create_default_context, **arguments):
        context = make(**arguments)
        context.verify_flags |= ssl.VERIFY_X509_STRICT if strict_by_default else 0
        return context

    monkeypatch.setattr(ssl, "create_default_context", create)
    (uncached := tmp_path / trusted).write_bytes((files / trusted).read_bytes())

    server = tls_server(context_of(files, demands=False))
    assert words in await outcome(server, files, ca_file=uncached)


@pytest.mark.parametrize("server", [tls_server, wss_server])
@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_a_server_that_demands_a_certificate(files, server, version):
    async def showing(**settings):
        return await outcome(server(context_of(files, version=version)), files, **settings)

    assert await showing(client_certificate="client.crt", client_key="client.key") == "sent"
    assert await showing(client_certificate="client.pem") == "sent"
    assert "set sip.client_certificate" in await showing()
    assert "refused the certificate in sip.client_certificate" in await showing(
        client_certificate="stranger.crt", client_key="stranger.key"
    )


@pytest.mark.parametrize(
    ("certificate", "key", "setting", "why"),
    [
        ("missing", "client.key", "client_certificate", "no such file"),
        ("client.key", "client.key", "client_certificate", "no PEM certificate"),
        ("client.crt", None, "client_certificate", "Set sip.client_key"),
        ("client.crt", "missing", "client_key", "no such file"),
        ("client.crt", "server.key", "client_key", "not the key of sip.client_certificate"),
        ("client.crt", "client.locked", "client_key", "passphrase"),
    ],
)
async def test_a_file_that_cannot_be_used_is_named(files, certificate, key, setting, why):
    settings = {"client_certificate": certificate} | ({"client_key": key} if key else {})

    paths = {f"sip.{name}": str(files / file) for name, file in settings.items()}

    with pytest.raises(ConfigError) as error:
        await UserAgent(Config.load(overrides={"sip.listen": "127.0.0.1:0", **paths})).start()

    words = str(error.value)
    assert f"cannot use sip.{setting} {files / settings[setting]}: " in words and why in words


async def test_a_file_that_goes_bad_later_is_named_at_the_next_connection(files, tmp_path):
    (ours := tmp_path / "ours.pem").write_bytes((files / "client.pem").read_bytes())
    settings = {"sip.listen": "127.0.0.1:0", "sip.client_certificate": str(ours)}

    async with (
        tls_server(context_of(files)) as uri,
        UserAgent(Config.load(overrides=settings)) as agent,
    ):
        ours.unlink()
        with pytest.raises(CallError, match=r"sip\.client_certificate .*no such file"):
            await agent.send_message(uri, "hello")


async def test_a_renewed_certificate_needs_no_restart(files, tmp_path):
    ours, results = tmp_path / "ours.pem", []
    for name in ("stranger", "client"):
        ours.write_bytes(b"".join((files / f"{name}.{s}").read_bytes() for s in ("crt", "key")))
        results.append(await outcome(tls_server(context_of(files)), files, client_certificate=ours))

    assert "refused" in results[0] and results[1] == "sent"


def test_the_files_are_beside_the_configuration_and_a_trunk_shows_them_too(tmp_path):
    (path := tmp_path / "a.toml").write_text("sip = {client_certificate = 'c', client_key = 'k'}")

    sip = trunk_side(Config.load(path), GatewayConfig()).sip

    assert (sip.client_certificate, sip.client_key) == (str(tmp_path / "c"), str(tmp_path / "k"))
