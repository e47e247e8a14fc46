"""Numbers, URIs, configurations and SDP as people type, paste and save them."""

import re
from pathlib import Path

import pytest

from sipua import Account, Config, ConfigError
from sipua.config import address_of, next_hop_of
from sipua.diagnose.pasted import Pasted
from sipua.sip.uri import dial, parse_uri
from tests.lab.process import CHECKOUT

HOME = parse_uri("sip:example.org")


def wide(text):
    return "".join("\u3000" if c == " " else chr(ord(c) + 0xFEE0) for c in text)


@pytest.mark.parametrize(
    "typed",
    [
        "+49 30 123456",
        "+49-30-123456",
        "+49.30.12.34.56",
        "+49 30/123456",
        "+49 (30) 123456",
        "+49 [30] 123456",
        "(+49) 30 123456",
        "+ 49 30 123456\r\n",
        "+49 (0)30 123456",
        "(+49) (0) 30 123456",
        "+49\xa030\u202f123\u2009456",
        "+49\t30\t123456",
        "+49\u201130\u2013123\u2212456",
        "\u202a+49 30 123456\u202c",
        "\ufeff\u200e+49 30\u200b 123456\u200f",
        "\u2066+49 30 123\xad456\u2069",
        wide("+49 (0)30-123") + "\u30fc" + wide("456"),
        "+" + "".join(chr(0x660 + int(digit)) for digit in "4930123456"),
        '"+49 30 123456"',
        "TEL:+49-30-123456",
        "tel://%2B49%2030%20123456",
        "callto:+4930123456",
        "Jörg <tel:+49 30 123456>",
        "sip:+49 (0)30 123456@example.org",
        "+49-30-123456 @ example.org",
    ],
    ids=ascii,
)
def test_one_number(typed):
    assert str(dial(typed, HOME)) == "sip:+4930123456@example.org"


@pytest.mark.parametrize(
    ("typed", "user"),
    [
        ("0049 (0)30 123456", "004930123456"),
        ("(0)30 123456", "030123456"),
        ("+39 (06) 123456", "+3906123456"),
        ("1.800.555.0199", "18005550199"),
        ("01.23.45.67", "01234567"),
        ("555-0100", "5550100"),
        ("sip:100-1@example.org", "100-1"),
        ("100.1@example.org", "100.1"),
        ("1-800-FLOWERS", "1-800-FLOWERS"),
    ],
)
def test_numbers_and_names_that_look_alike(typed, user):
    assert dial(typed, HOME) == parse_uri(f"sip:{user}@example.org")


def test_an_account_keeps_the_dash_in_its_name():
    assert address_of(Account("sip:4711-01@example.org")).user == "4711-01"


@pytest.mark.parametrize(
    "typed",
    [
        "SIP:Bob@OTHER.EXAMPLE",
        "Sip: Bob@other.example",
        "sip://Bob@other.example",
        "Bob@Other.Example",
        " < sip:Bob@other.example > ",
        "Bob Smith <Bob@other.example>",
        '"Smith, <Bob> \\"B\\"" <sip:Bob@other.example>;tag=1',
        "\u201csip:Bob@other.example\u201d",
        "\u200esip:Bob@other.example\u200e",
        wide("sip:Bob@other.example"),
    ],
    ids=ascii,
)
def test_one_uri(typed):
    assert str(dial(typed, HOME)) == "sip:Bob@other.example"


def test_letter_case_of_a_transport():
    assert next_hop_of(Account("SIP:a@EXAMPLE.ORG;TRANSPORT=TLS")).transport == "tls"
    assert (
        next_hop_of(Account("<SIPS:a@example.org>", proxy="<SIP:EDGE.example>")).transport == "tls"
    )


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("+1 555 0100 ext. 12", "call +1 555 0100, and send the rest as keys"),
        ("spi:bob@example.org", "not a SIP URI such as"),
        ("mailto:bob@example.org", "not a SIP URI such as"),
        ("sip:sip:bob@example.org", "not a SIP URI such as"),
        ("Bob sip:bob@example.org", "not a SIP URI such as"),
        ("tel:", "not a SIP URI such as"),
        ("192.0.2.300", "not a SIP URI"),
        ("bob@bücher.example", "it has 'ü'"),
        ("\u200e", "not a name, a number or a SIP URI"),
    ],
)
def test_slips_are_named_and_not_dialled(typed, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        dial(typed, HOME)


SAVED = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "Notepad's Unicode": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "indented": lambda text: ("\n\n\t" + text.replace("\n", " \n\t")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_saved_files(tmp_path, save):
    for example in (CHECKOUT / "configs/phone.toml", CHECKOUT / "configs/trunk.toml"):
        (tmp_path / "c.toml").write_bytes(save(example.read_text()))
        assert Config.load(tmp_path / "c.toml") == Config.load(example)

    text = "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=Café\nt=0 0\nm=audio 9 RTP/AVP 0\na=rtcp-mux\n"
    assert str(Pasted(save(text)).sdp) == text.replace("\n", "\r\n")


def load(folder, text, overrides=None):
    (folder / "c.toml").write_text(text, "utf-8")
    return Config.load(folder / "c.toml", overrides)


def test_values_in_quotes_or_in_capitals(tmp_path):
    typed = '[ice]\nmode = " Lite"\ntcp = "True"\ntimeout = "5"\n[media]\nptime = "30"'
    clean = '[ice]\nmode = "lite"\ntcp = true\ntimeout = 5\n[media]\nptime = 30'

    assert load(tmp_path, typed) == load(tmp_path, clean)
    assert Config.load(None, {"ice.tcp": "TRUE"}).ice.tcp is True


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[acount]", "did you mean account?"),
        ("[ICE]", "did you mean ice?"),
        ("[account]\npasword = '4711'", "did you mean account.password?"),
        ("[ice]\nRelay-Only = true", "did you mean ice.relay_only?"),
        ("[ice]\ncodecs = 'PCMU'", "did you mean media.codecs?"),
        ("[[ice.turn]]\nstun = 'x'", "did you mean ice.stun?"),
        ("[turn]", "did you mean ice.turn?"),
        ("[media]\nzzz = 1", "known are codecs, ptime"),
        ("[records]", "known are account"),
        ("[media]\nsrtp = 'dlts'", "one of off, accept, optional, sdes, dtls, not 'dlts'"),
        ("[ice]\ntcp = 'yes'", "ice.tcp must be true or false"),
        ("[ice]\ntimeout = '5 s'", "ice.timeout must be a number"),
        ("[ice]\ntcp = True", "true and false are in lower case"),
        ("[account]\npassword = x4711", 'text needs "quotes"'),
        ("[account]\npassword: x4711", "write KEY = VALUE"),
        ("[account]\npassword = \u201c4711\u201d", "there is a left double quotation mark"),
        ("[account]\npassword =\xa0'4711'", "(at line 2, column 11): there is a no-break space"),
        ('[sip]\nca_file = "C:\\Users\\ca.pem"', "backslash in 'single quotes'"),
        ("```toml\n[sip]\n```", "remove the lines with ```"),
    ],
    ids=ascii,
)
def test_slips_in_a_configuration(tmp_path, text, words):
    with pytest.raises(ConfigError, match=re.escape(words)) as error:
        load(tmp_path, text)

    assert "4711" not in str(error.value).replace(str(tmp_path), "")


def test_files_are_beside_the_configuration_or_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/a")
    monkeypatch.chdir(tmp_path.parent)
    text = """
        sip = {certificate = "tls/c.pem", key = "~/k.pem", ca_file = "/etc/ca.pem"}
        ice.turn = [{uri = "turns:example.org", ca_file = "ca.pem", password = "~"}]
    """

    config = load(Path(tmp_path.name), text)
    typed = load(tmp_path, text, {"sip.certificate": Path("here.pem"), "sip.ca_file": "~/ca.pem"})

    assert config.sip.certificate == str(tmp_path / "tls/c.pem")
    assert (config.sip.key, config.sip.ca_file) == ("/home/a/k.pem", "/etc/ca.pem")
    assert (config.ice.turn[0].ca_file, config.ice.turn[0].password) == (f"{tmp_path}/ca.pem", "~")
    assert (typed.sip.certificate, typed.sip.ca_file) == ("here.pem", "/home/a/ca.pem")
