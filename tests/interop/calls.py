"""One call between two phones in the lab, and the verdict on it."""

import time
from dataclasses import dataclass

from sipua.events import Finding
from tests.lab.phones import Baresip, Linphone, Pjsua, Sipua
from tests.lab.servers import ADMIT_PRIVATE_PEERS, Capture, Provider

PROGRAMS = {"linphone": "linphonec", "baresip": "baresip", "pjsua": "pjsua"}
DELAY, LOSS = 0.04, 0.02
# baresip sends nothing until it has checked each pair in turn, which takes it up to 25 s.
FIRST_SOUND = {"baresip": 40}
USUAL_FIRST_SOUND = 15


@dataclass(frozen=True)
class Call:
    """`ours` is sipua, except to see how the peer does with its own kind."""

    peer: str
    we_call: bool
    our_nat: str
    their_nat: str
    server: str = "turn"
    encryption: str = "clear"
    impaired: bool = False
    strict: bool = False  # whether the relay refuses private addresses
    seconds: int = 10
    ours: str = "sipua"

    def __str__(self):
        sides = [f"{self.ours}({self.our_nat})", f"{self.peer}({self.their_nat})"]
        words = [" calls ".join(sides if self.we_call else sides[::-1])]
        words += [self.server, self.encryption, *["impaired"] * self.impaired]
        return " ".join([*words, *["strict"] * self.strict, f"{self.seconds}s"])


@dataclass(frozen=True)
class Verdict:
    """`first_sound` is in seconds from dialling until each side had heard the other."""

    faults: list
    first_sound: float | None = None


def place(lab, call):
    """Make the call, and let it run for its time once there is sound both ways."""
    provider = Provider(lab, *[ADMIT_PRIVATE_PEERS] * (not call.strict))
    hosts = lab.host("ours", call.our_nat), lab.host("theirs", call.their_nat)
    if call.impaired:
        lab.impair(hosts[0], DELAY, LOSS)
    captures = {host.name: Capture(host, "eth0") for host in hosts}
    ours = _phone(call.ours, call, provider, hosts[0], "alice", 440)
    theirs = _phone(call.peer, call, provider, hosts[1], "bob", 700)
    caller, callee = (ours, theirs) if call.we_call else (theirs, ours)
    caller.ready().call(callee.ready())
    verdict = _listen(call, {"our side": (ours, theirs), call.peer + " there": (theirs, ours)})
    if call.ours == "sipua":
        verdict.faults.extend(f"ended early: {e['explanation']}" for e in ours.events("ended"))
        ours.hang_up()
        ours.process.stop()
        if not verdict.faults:
            verdict.faults.extend(_false_alarms(ours, captures))
    return verdict


def _false_alarms(ours, captures):
    """The errors that are found in a call that was heard well, live or in either capture."""
    live = ours.events("finding") + [f for end in ours.events("ended") for f in end["findings"]]
    found = {"live": [Finding(f["severity"], f["code"], f["message"]) for f in live]}
    found |= {f"captured at {name}": capture.findings() for name, capture in captures.items()}
    for where, findings in found.items():
        for finding in findings:
            if finding.severity == "error":
                yield f"false alarm {where}: {finding.code}: {finding.message}"


def _phone(kind, call, provider, host, user, pitch):
    if kind == "sipua":
        srtp = [] if call.encryption == "clear" else ["--srtp", call.encryption]
        return Sipua(provider, host, user, *getattr(provider, call.server), *srtp, pitch=pitch)
    make, names = {
        "baresip": (Baresip, {"sdes": "srtp-mand", "dtls": "dtls_srtp"}),
        "linphone": (Linphone, {"clear": "none", "sdes": "srtp", "dtls": "dtls"}),
        "pjsua": (Pjsua, {"sdes": "sdes", "dtls": "dtls"}),
    }[kind]
    encryption = names.get(call.encryption)
    # baresip sends no keepalives, so after 30 s its NAT would keep our BYE out.
    more = {"expires": 20} if kind == "baresip" else {}
    return make(
        provider, host, user, pitch=pitch, server=call.server, encryption=encryption, **more
    )


def _listen(call, listeners):
    def counts():
        """How many frames of the other's tone each side has recorded."""
        return {name: phone.heard(other).sum() for name, (phone, other) in listeners.items()}

    dialled = time.monotonic()
    patience = FIRST_SOUND.get(call.peer, USUAL_FIRST_SOUND)
    while deaf := [name for name, count in counts().items() if count < 10]:
        if time.monotonic() - dialled > patience:
            return Verdict([f"{name} hears nothing" for name in deaf])
        time.sleep(0.25)
    began, at_first = time.monotonic(), counts()
    time.sleep(call.seconds - 1)  # the length of the call
    a_second_ago = counts()
    time.sleep(1)
    lasted, at_last = time.monotonic() - began, counts()
    faults = []
    for name, (phone, other) in listeners.items():
        share = (at_last[name] - at_first[name]) / (50 * lasted)
        # Some phones record silence for what is missing, and others record nothing.
        if phone.heard(other)[-50:].mean() < 0.6 or at_last[name] - a_second_ago[name] < 15:
            faults.append(f"{name} stops hearing, after {share:.0%} of the call")
        elif share < (0.8 if call.impaired else 0.9):
            faults.append(f"{name} hears only {share:.0%}")
    return Verdict(faults, began - dialled)
