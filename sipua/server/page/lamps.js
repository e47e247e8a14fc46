// Busy lamps: what colleagues are doing on their phones.

import {get, paced, post, remove} from "./api.js";
import {$, drawList, fill, keepingFocus, offer, onSubmit, user} from "./dom.js";

const STATES = {
  idle: ["Free", "good"],
  ringing: ["Ringing", "waiting"],
  calling: ["Calling", "waiting"],
  talking: ["In a call", "bad"],
  held: ["In a call, on hold", "bad"],
};

let phone;

export function setUpLamps(given) {
  phone = given;
  const form = $("#new-lamp form");
  onSubmit(form, async ({target}) => {
    await post("subscriptions", {target: target.trim(), event: "dialog", account: $("#from select").value});
    form.reset();
    $("#new-lamp").open = false;
    $("#new-lamp summary").focus();
    await refreshLamps();
  });
}

export const refreshLamps = paced(async () => {
  const lamps = (await get("subscriptions")).filter(({event}) => event === "dialog");
  keepingFocus(() => drawList($("#lamps"), "#lamp-row", lamps, drawLamp));
});

function drawLamp(row, {id, target, account, state, dialog}) {
  const [words, tone] = (state === "active" && STATES[dialog?.state]) || ["Not known", ""];
  row.dataset.tone = tone;
  fill(row, {name: user(target), state: words});
  $(".remove", row).ariaLabel = `Remove ${user(target)}`;
  $(".dial", row).ariaLabel = `Call ${user(target)}`;
  offer(row, {
    remove: () => remove(`subscriptions/${id}`).then(refreshLamps),
    dial: () => phone.dial(target, account),
  });
}
