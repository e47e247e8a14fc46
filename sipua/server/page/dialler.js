// The field for a number, and the keypad. In a call, the keys go to the peer as DTMF.

import {nameOf} from "./calls.js";
import {$, attempt, onSubmit, write} from "./dom.js";

const MAX_SHOWN = 24;

let sent = {call: null, keys: ""};

const listener = (phone) => phone.call?.state === "answered" ? phone.call : null;

export function setUpDialler(phone) {
  onSubmit($("#dial"), async ({target, account}) => {
    await phone.dial(target.trim(), $("#from").hidden ? null : account);
    $("#target").value = "";
  });
  for (const button of $("#keypad").children) button.onclick = () => press(phone, button.value);
  addEventListener("keydown", ({key, target, repeat, ctrlKey, metaKey}) => {
    if (/^[0-9*#]$/.test(key) && !(repeat || ctrlKey || metaKey || target.matches("input, select"))) press(phone, key);
  });
}

export function drawDialler(phone) {
  const call = listener(phone), keys = call?.id === sent.call ? `: ${sent.keys}` : "";
  write($("#keys"), call ? `Keys go to ${nameOf(call)}${keys}` : "Keys dial a number");
}

function press(phone, key) {
  const call = listener(phone);
  if (!call) {
    $("#target").value += key;
    return;
  }
  sent = {call: call.id, keys: ((call.id === sent.call ? sent.keys : "") + key).slice(-MAX_SHOWN)};
  drawDialler(phone);
  attempt(() => phone.press(key));
}
