// The calls that have ended: from the call records, or without those from the server's memory.

import {fetchFrom, get, paced} from "./api.js";
import {$, address, attempt, capital, clock, drawList, fill, keepingFocus, offer, sentence} from "./dom.js";

const PAGE = 8;
const MOST = 500; // The longest page that the server gives.
const WHEN = new Intl.DateTimeFormat(undefined, {month: "short", day: "numeric", hour: "numeric", minute: "2-digit"});

let phone, shown = PAGE, keepsRecords = true;

export function setUpHistory(given) {
  phone = given;
  $("#older").onclick = () => attempt(() => {
    shown = Math.min(2 * shown, MOST);
    return refreshHistory();
  });
}

// The report needs the token, so a plain link could not fetch it.
export async function saveReport(id) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await fetchFrom("GET", `calls/${id}/report`)).blob());
  link.download = `call-${id}.html`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

export const refreshHistory = paced(async () => {
  // Only the calls that the server still remembers have a report, and the peer's name.
  const recent = (await get("calls?ended=true")).filter((call) => call.ended).reverse().map((call) => ({
    ...call, ...call.ended, hasReport: true,
  }));
  const {records, next} = await readRecords();
  const older = records.filter((record) => !recent.some(({id}) => id === record.call)).map((record) => ({
    ...record, id: record.call, peer: (record.direction === "incoming" ? record.caller : record.callee) ?? "",
  }));
  const calls = [...recent, ...older];
  keepingFocus(() => {
    drawList($("#history"), "#history-row", calls.slice(0, shown), drawRow);
    $("#older").hidden = shown === MOST || (calls.length <= shown && !next);
  });
});

async function readRecords() {
  try {
    if (keepsRecords) return await get(`records?limit=${shown}`);
  } catch (error) {
    if (error.cause !== "no-records") throw error;
    keepsRecords = false;
  }
  return {records: [], next: null};
}

function outcomeOf({direction, answered, duration, failed, reason}) {
  const words = reason.replaceAll("-", " ");
  if (failed) return [`Failed: ${words}`, "bad"];
  if (answered) return [`${capital(direction)}, ${clock(duration)}${reason === "transferred" ? ", transferred" : ""}`, ""];
  if (direction === "outgoing") return [capital(words), ""];
  return reason === "rejected" ? ["Declined", ""] : ["Missed", "bad"];
}

function drawRow(row, call) {
  const [state, tone] = outcomeOf(call);
  const name = call.peer_name ? `${call.peer_name} (${address(call.peer)})` : address(call.peer);
  row.dataset.tone = tone;
  fill(row, {name, state, explanation: call.failed ? sentence(call.explanation) : ""});
  $("time", row).textContent = WHEN.format(call.started * 1000);
  $(".report", row).ariaLabel = `Report of the call with ${name}`;
  $(".again", row).ariaLabel = `Call ${name}`;
  offer(row, {
    report: call.hasReport && (() => saveReport(call.id)),
    again: call.peer && (() => phone.dial(call.peer, call.account)),
  });
}
