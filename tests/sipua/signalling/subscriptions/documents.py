"""Bodies for NOTIFY. Those named after a server imitate its habits."""


def dialog_info(*dialogs, version=0, state="full"):
    return (
        '<?xml version="1.0"?>\n<dialog-info xmlns="urn:ietf:params:xml:ns:dialog-info" '
        f'version="{version}" state="{state}" entity="sip:bob@example.org">\n'
        f"{''.join(dialogs)}</dialog-info>\n"
    )


def dialog(state, key="a", direction="recipient", *, name=None, held=False):
    local = (
        '<local><target uri="sip:b@x"><param pname="+sip.rendering" pvalue="no"/></target></local>'
    )
    remote = f'<remote>\n<identity display="{name}">sip:{key}@example.org</identity>\n</remote>'
    return (
        f'<dialog id="{key}" direction="{direction}">\n<state>{state}</state>\n'
        f"{local if held else ''}{remote if name else ''}</dialog>\n"
    )


def pidf(*parts):
    return f'<presence xmlns="urn:ietf:params:xml:ns:pidf">{"".join(parts)}</presence>'


def device(basic, more=""):
    return f'<tuple id="t"><status><basic>{basic}</basic></status>{more}</tuple>'


def person(activities, note=""):
    """Its prefixes are not declared."""
    inner = f"<rpid:activities>{activities}</rpid:activities><dm:note>{note}</dm:note>"
    return f"<dm:person>{inner}</dm:person>"


FREESWITCH_PRESENCE = '<?xml version="1.0" encoding="ISO-8859-1"?> \n' + pidf(
    device("open"), person("<rpid:on-the-phone/>", "Talk Müller & Co")
)
FREESWITCH_RINGING = dialog_info(dialog("early", name='R&D "<lab>"'), state="partial")
KAMAILIO_CALLS = dialog_info(
    dialog("terminated", "a"),
    dialog("Trying", "b", "initiator"),
    dialog("confirmed", "c", name="Desk"),
    version="00000000012",
)
