// The start: it asks for the token, follows the events, and joins the other parts together.

import {refreshAccounts, setUpAccounts} from "./accounts.js";
import {fetchFrom, followEvents, useToken} from "./api.js";
import {Headset} from "./audio.js";
import {drawCalls, nameOf, rings} from "./calls.js";
import {drawDialler, setUpDialler} from "./dialler.js";
import {$, attempt, keepingFocus, notify, onSubmit, sentence, write} from "./dom.js";
import {refreshHistory, setUpHistory} from "./history.js";
import {refreshLamps, setUpLamps} from "./lamps.js";
import {Phone} from "./phone.js";
import {Ringer} from "./ringer.js";

const phone = new Phone(draw);
let headset, ringer, connected = false;

function draw() {
  const caller = connected && phone.calls.find(rings);
  keepingFocus(() => drawCalls(phone));
  drawDialler(phone);
  write($("#announcer"), caller ? `${nameOf(caller)} is calling` : "");
  document.title = caller ? `${nameOf(caller)} is calling · sipua` : "sipua";
  headset.connect(phone.line);
  ringer.play(tune(caller));
}

function tune(caller) {
  if (caller) return phone.line ? "waiting" : "ring";
  const call = connected && phone.call;
  return call?.state === "ringing" && !phone.notesOn(call).earlyMedia ? "ringback" : null;
}

function showStatus(words, tone) {
  write($("#status"), words);
  $("#status").dataset.tone = tone;
}

// A read that fails is made again when the events are back.
function read(...readers) {
  for (const reader of readers) reader().catch((error) => error.status === 401 && signOut());
}

function onOpen() {
  connected = true;
  showStatus("Connected", "good");
  read(phone.refresh, refreshAccounts, refreshHistory, refreshLamps);
}

function onEvent(event) {
  phone.note(event);
  if (event.call) read(phone.refresh);
  if (event.event === "ended") read(refreshHistory);
  if (event.event === "registered" || event.event === "error") read(refreshAccounts);
  if (event.subscription) read(refreshLamps);
  if (event.event === "error" && event.cause !== "too-old") notify("#problem", sentence(event.message));
  if (event.event === "draining") showStatus("The server is stopping", "waiting");
}

function onClose() {
  connected = false;
  showStatus("Not connected, trying again", "bad");
  draw();
  read(refreshAccounts); // A WebSocket would not say that the token has changed.
}

async function signIn(token) {
  useToken(token);
  const response = await fetchFrom("GET", "accounts").catch((error) => {
    throw error.status === 401 ? new Error("the token is wrong") : error;
  });
  sessionStorage.token = token; // It lasts as long as the tab, so that a reload does not ask again.
  $("#login").remove();
  $("main").hidden = $("#sign-out").hidden = false;
  $("#target").focus();
  headset = new Headset((words) => notify("#sound", words));
  ringer = new Ringer(headset.context);
  headset.check();
  setUpDialler(phone);
  setUpAccounts();
  setUpHistory(phone);
  setUpLamps(phone);
  followEvents(response.headers.get("Sipua-Seq"), {onOpen, onEvent, onClose});
  setInterval(() => connected && draw(), 1000); // For the calls' clocks.
}

function signOut() {
  sessionStorage.removeItem("token");
  location.reload();
}

onSubmit($("#login"), ({token}) => signIn(token.trim()));
$("#sign-out").onclick = signOut;
$("#sound button").onclick = () => headset.retryMicrophone();
$("#problem button").onclick = () => notify("#problem", "");
addEventListener("beforeunload", (event) => phone.line && event.preventDefault());
if (sessionStorage.token) attempt(() => signIn(sessionStorage.token), $("#login"));
