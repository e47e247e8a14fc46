// What the phone knows, and what a person can do with it. Nothing here touches the page.
//
// The server has the calls, and other programs may be using it too. So the microphone goes only to
// a call that was placed, answered or chosen here, and to one at a time.

import {get, paced, post, remove} from "./api.js";

const lineOf = (call) => call.conference ? `conferences/${call.conference}` : `calls/${call.id}`;

export class Phone {
  calls = [];
  failures = []; // Our calls that failed, until they are dismissed.
  readAt = 0; // When the calls were read, by performance.now().
  line = null; // Where the person talks: "calls/ID", "conferences/ID" or null.
  #ours = new Set();
  #notes = new Map(); // For each call, what only events tell.
  #keys = Promise.resolve();
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
  }

  // The call that the person talks in, unless that is a conference.
  get call() {
    return this.present.find((call) => !call.conference);
  }

  // The calls that the person talks to, alone or in a conference.
  get present() {
    return this.calls.filter((call) => this.line === lineOf(call));
  }

  get muted() {
    return this.present.length > 0 && this.present.every((call) => call.muted);
  }

  // The calls that are in no conference.
  get singles() {
    return this.calls.filter((call) => !call.conference);
  }

  get conferences() {
    const ids = new Set(this.calls.map((call) => call.conference).filter(Boolean));
    return [...ids].map((id) => ({id, members: this.calls.filter((call) => call.conference === id)}));
  }

  notesOn(call) {
    return this.#notes.get(call.id) ?? {findings: [], earlyMedia: false};
  }

  note({event, call: id, message}) {
    const notes = this.notesOn({id});
    if (event === "finding") this.#notes.set(id, {...notes, findings: [...notes.findings, message]});
    if (event === "early_media") this.#notes.set(id, {...notes, earlyMedia: true});
    if (event === "ended") this.#notes.delete(id);
  }

  refresh = paced(async () => {
    const line = this.line, ours = [...this.#ours]; // What is newer may be missing from the list.
    const calls = await get("calls");
    for (const id of ours.filter((id) => !calls.some((call) => call.id === id))) {
      this.#ours.delete(id);
      const call = await get(`calls/${id}`).catch(() => null);
      if (call?.ended?.failed) this.failures.push(call);
    }
    this.calls = calls;
    this.readAt = performance.now();
    if (line === this.line && !this.present.length) this.line = null;
    this.#onChange();
  });

  async dial(target, account) {
    await this.#holdPresent();
    const call = await post("calls", {target, account});
    this.failures = [];
    await this.#talkIn(`calls/${call.id}`, [call]);
  }

  async answer(call) {
    await this.#holdPresent();
    await post(`calls/${call.id}/answer`);
    await this.#talkIn(`calls/${call.id}`, [call]);
  }

  async resume(call) {
    if (this.call?.id !== call.id) await this.#holdPresent();
    if (call.on_hold) await post(`calls/${call.id}/resume`);
    await this.#talkIn(`calls/${call.id}`, [call]);
  }

  async hold(call) {
    await post(`calls/${call.id}/hold`);
    if (this.call?.id === call.id) this.line = null;
    await this.refresh();
  }

  reject = (call) => post(`calls/${call.id}/reject`);
  end = (call) => remove(`calls/${call.id}`);
  transfer = (call, target) => post(`calls/${call.id}/transfer`, {target});
  connect = (call, other) => post(`calls/${call.id}/transfer`, {call: other.id});

  dismiss(call) {
    this.failures = this.failures.filter(({id}) => id !== call.id);
    this.#onChange();
  }

  // Requests could overtake one another, so each key waits for the one before.
  press(key) {
    const path = `${this.line}/dtmf`;
    return this.#keys = this.#keys.catch(() => {}).then(() => post(path, {digits: key}));
  }

  // The members of a conference that is muted so still hear each other.
  async mute(muted) {
    await Promise.all(this.present.map(({id}) => (muted ? post : remove)(`calls/${id}/mute`)));
  }

  // What a call can be merged with: our conference, or else our other answered calls.
  partnersOf(call) {
    const ours = this.calls.filter(({id, state}) => id !== call.id && state === "answered" && this.#ours.has(id));
    const conference = ours.find((other) => other.conference)?.conference;
    return conference ? ours.filter((other) => other.conference === conference) : ours;
  }

  async merge(call) {
    const members = [...this.partnersOf(call), call], muted = this.muted;
    if (!members.some(({id}) => id === this.call?.id)) await this.#holdPresent();
    const {id} = members[0].conference
      ? await post(`conferences/${members[0].conference}/calls`, {call: call.id})
      : await post("conferences", {calls: members.map(({id}) => id)});
    for (const member of members) {
      if (member.muted !== muted) await (muted ? post : remove)(`calls/${member.id}/mute`);
    }
    await this.#talkIn(`conferences/${id}`, members);
    await Promise.all(members.filter((member) => member.on_hold).map(({id}) => post(`calls/${id}/resume`)));
  }

  async enter({id, members}) {
    await this.#holdPresent();
    await this.#talkIn(`conferences/${id}`, members);
  }

  stepOut() {
    this.line = null;
    this.#onChange();
  }

  // Talk to one member alone. If only one other is left, that one is put on hold.
  async split(conference, call) {
    const rest = conference.members.filter(({id}) => id !== call.id);
    await remove(`conferences/${conference.id}/calls/${call.id}`);
    await this.resume(call);
    if (rest.length !== 1) return;
    await remove(`conferences/${conference.id}`);
    await this.hold(rest[0]);
  }

  async endAll(conference) {
    await Promise.all(conference.members.map(this.end));
  }

  // Leave the present line for another. A call that has not been answered cannot be held.
  async #holdPresent() {
    if (this.call?.state === "answered") await this.hold(this.call);
  }

  async #talkIn(line, calls) {
    for (const {id} of calls) this.#ours.add(id);
    this.line = line;
    await this.refresh();
  }
}
