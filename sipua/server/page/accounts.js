// The accounts, and the form that adds one.

import {get, paced, post, remove} from "./api.js";
import {$, address, drawList, fill, keepingFocus, offer, onSubmit, sentence} from "./dom.js";

const withScheme = (uri) => /^sips?:/i.test(uri) ? uri : `sip:${uri}`;

export const refreshAccounts = paced(async () => {
  const accounts = (await get("accounts")).map((account) => ({...account, id: account.uri}));
  keepingFocus(() => drawList($("#accounts"), "#account-row", accounts, drawAccount));
  const choice = $("#from select"), uris = accounts.map(({uri}) => uri), chosen = choice.value;
  if (String([...choice.options].map(({value}) => value)) !== String(uris)) {
    choice.replaceChildren(...uris.map((uri) => new Option(address(uri), uri, false, uri === chosen)));
  }
  $("#from").hidden = uris.length < 2;
  $("#colleagues").hidden = !uris.length; // Their lamps come from an account's server.
});

function drawAccount(row, {uri, usable}) {
  row.dataset.tone = usable ? "good" : "bad";
  fill(row, {name: address(uri), state: usable ? "Ready" : "Not registered"});
  $(".remove", row).ariaLabel = `Remove ${address(uri)}`;
  offer(row, {
    async remove() {
      if (!confirm(`Remove ${address(uri)}? Its password is forgotten too.`)) return;
      await remove(`accounts/${encodeURIComponent(uri)}`);
      await refreshAccounts();
    },
  });
}

export function setUpAccounts() {
  const form = $("#new-account form"), outcome = $("output", form);
  onSubmit(form, async ({uri, proxy, ...rest}) => {
    outcome.dataset.tone = "waiting";
    outcome.textContent = "Registering…";
    try {
      await post("accounts", {...rest, uri: withScheme(uri.trim()), proxy: proxy.trim() ? withScheme(proxy.trim()) : null});
    } catch (error) {
      outcome.dataset.tone = "bad";
      outcome.textContent = sentence(error.message);
      return;
    }
    form.reset();
    outcome.textContent = "";
    $("#new-account").open = false;
    $("#new-account summary").focus();
    await refreshAccounts();
  });
}
