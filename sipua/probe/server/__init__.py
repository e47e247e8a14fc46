"""The scenarios of `--server`, in which we are every party, and the server is between them."""

from collections.abc import Mapping
from dataclasses import replace

from sipua.config import Config
from sipua.errors import UsageError
from sipua.probe.bench import NEEDS_ICE, Bench, configured
from sipua.probe.scenarios import Scenario, scenarios_in
from sipua.probe.server import calls, features, ice, nature, registrar
from sipua.probe.steps import WITHOUT_ICE
from sipua.probe.trial import spare_listener

SCENARIOS = scenarios_in(vars(registrar), vars(nature), vars(calls), vars(features), vars(ice))
EXPIRES = 120  # so that a probe which is killed leaves no binding for long


def polite(config: Config) -> Config:
    """The configuration for a server's probe. Raises UsageError unless it has two accounts.

    Our parties follow no redirect or transfer, which could lead to somebody else's number. Nor do
    they use the instance id of the user's own phone, whose binding they would replace.
    """
    accounts = {
        account.address: replace(account, expires=min(account.expires, EXPIRES))
        for account in config.accounts
        if account.register
    }
    if len(accounts) < 2:
        raise UsageError(
            "--server needs two accounts that register, each with an address of its own: give "
            "--config a file with two [[account]] tables"
        )
    cautious = {"sip.follow_redirects": False, "sip.accept_transfer": False, "sip.auto_ring": True}
    config = configured(config, None, spare_listener(config) | cautious)
    return replace(config, accounts=tuple(accounts.values()), users=())


def settings_for(scenario: Scenario, bench: Bench) -> Mapping[str, object]:
    """A scenario's settings. Those of ours that leave ICE out keep it if audio depends on it."""
    ice_config, media = bench.config.ice, bench.config.media
    demanded = ice_config.required or ice_config.relay_only or not ice_config.udp
    dtls = any((account.srtp or media.srtp) == "dtls" for account in bench.config.accounts)
    if scenario in SCENARIOS and (demanded or dtls or NEEDS_ICE in bench.facts):
        return {key: value for key, value in scenario.settings.items() if key not in WITHOUT_ICE}
    return scenario.settings
