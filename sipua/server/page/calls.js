// The phone's display: a card for each call and each conference.

import {$, address, capital, clock, drawList, fill, offer, onSubmit, sentence, user} from "./dom.js";
import {saveReport} from "./history.js";

export const nameOf = (call) => call.peer_name || user(call.peer);
export const rings = (call) => call.direction === "incoming" && call.state === "ringing";

export function drawCalls(phone) {
  const calls = [...phone.singles, ...phone.failures];
  drawList($("#calls"), "#call-card", calls, (card, call) => drawCall(card, call, phone));
  drawList($("#conferences"), "#conference-card", phone.conferences, (card, one) => drawConference(card, one, phone));
}

function stateOf(call, here) {
  if (call.ended) return [`Failed: ${call.ended.reason.replaceAll("-", " ")}`, "bad"];
  if (rings(call)) return ["Incoming call", "good"];
  if (call.state !== "answered") return [`${capital(call.state)}…`, "waiting"];
  if (call.on_hold) return ["On hold", "waiting"];
  if (!here) return ["In progress, but not on this page", ""];
  if (call.muted) return ["Muted", "waiting"];
  return call.held_by_peer ? ["They have put you on hold", "waiting"] : ["Connected", "good"];
}

function drawCall(card, call, phone) {
  const here = phone.call?.id === call.id, answered = call.state === "answered";
  const [state, tone] = stateOf(call, here), path = call.path;
  const trouble = call.ended
    ? [call.ended.explanation, ...call.ended.findings.map(({message}) => message)]
    : phone.notesOn(call).findings;
  card.dataset.tone = tone;
  card.ariaLabel = nameOf(call);
  fill(card, {
    name: nameOf(call),
    address: address(call.peer),
    state,
    route: answered ? [call.codec, path && `${path.local.type} → ${path.remote.type}`].filter(Boolean).join(" · ") : "",
    clock: answered ? clock(call.duration + (performance.now() - phone.readAt) / 1000) : "",
    explanation: [...new Set(trouble.map(sentence))].join("\n"),
    mute: call.muted ? "Unmute" : "Mute",
    hold: call.on_hold ? "Resume" : "Hold",
  });
  $(".mute", card).classList.toggle("on", call.muted);
  $(".hold", card).classList.toggle("on", call.on_hold);
  offer(card, {
    answer: rings(call) && (() => phone.answer(call)),
    reject: rings(call) && (() => phone.reject(call)),
    talk: answered && !here && !call.on_hold && (() => phone.resume(call)),
    mute: answered && here && (() => phone.mute(!call.muted)),
    hold: answered && (() => call.on_hold ? phone.resume(call) : phone.hold(call)),
    transfer: answered && (() => showTransfer(card, $("form", card).hidden)),
    merge: answered && phone.partnersOf(call).length > 0 && (() => phone.merge(call)),
    end: !call.ended && !rings(call) && (() => phone.end(call)),
    again: call.ended && (() => phone.dial(call.peer, call.account)),
    report: call.ended && (() => saveReport(call.id)),
    dismiss: call.ended && (() => phone.dismiss(call)),
  });
  drawTransfer(card, call, phone);
}

function showTransfer(card, shown) {
  $("form", card).hidden = !shown;
  $(".transfer", card).ariaExpanded = String(shown);
  $(shown ? "input" : ".transfer", card).focus();
}

// "Transfer now" is a blind transfer. "Ask first" calls the target, and "Connect to" then makes it
// an attended one.
function drawTransfer(card, call, phone) {
  const form = $("form", card);
  const others = phone.singles.filter((other) => other.id !== call.id && other.state === "answered");
  if (call.ended) form.hidden = true;
  form.onkeydown = ({key}) => {
    if (key === "Escape") showTransfer(card, false);
  };
  onSubmit(form, async ({target}, button) => {
    if (!button.matches(".consult")) return phone.transfer(call, target.trim());
    if (!call.on_hold) await phone.hold(call);
    await phone.dial(target.trim(), call.account);
  });
  drawList($(".others", form), "#other-call", others, (row, other) => {
    fill(row, {name: nameOf(other)});
    offer(row, {connect: () => phone.connect(call, other)});
  });
}

function drawConference(card, conference, phone) {
  const here = phone.line === `conferences/${conference.id}`, muted = here && phone.muted;
  card.dataset.tone = here && !muted ? "good" : "waiting";
  fill(card, {
    state: muted ? "Muted" : here ? "Connected" : "It goes on without you",
    mute: muted ? "Unmute" : "Mute",
  });
  $(".mute", card).classList.toggle("on", muted);
  offer(card, {
    talk: !here && (() => phone.enter(conference)),
    mute: here && (() => phone.mute(!muted)),
    leave: here && (() => phone.stepOut()),
    end: () => phone.endAll(conference),
  });
  drawList($(".members", card), "#member-row", conference.members, (row, call) => {
    fill(row, {name: nameOf(call)});
    $(".split", row).ariaLabel = `Split off ${nameOf(call)}`;
    $(".drop", row).ariaLabel = `Hang up ${nameOf(call)}`;
    offer(row, {split: () => phone.split(conference, call), drop: () => phone.end(call)});
  });
}
