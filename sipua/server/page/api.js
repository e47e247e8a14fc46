// The HTTP API: requests, WebSockets, and events that go on where they left off.

const BASE = new URL("..", import.meta.url); // This also holds behind a proxy that adds a prefix.
const RETRY = 1000; // Milliseconds.

let token = "";

export function useToken(given) {
  token = given;
}

// A failure has the response's `status`, and the API's `cause` and `message`.
export async function fetchFrom(method, path, body) {
  const headers = {Authorization: `Bearer ${token}`, "Content-Type": "application/json"};
  const request = new Request(new URL(path, BASE), {method, headers, body: body && JSON.stringify(body)});
  const response = await fetch(request).catch(() => {
    throw new Error("the server cannot be reached");
  });
  if (response.ok) return response;
  const {message, cause} = await response.json().catch(() => ({message: `HTTP error ${response.status}`}));
  throw Object.assign(new Error(message, {cause}), {status: response.status});
}

async function json(method, path, body) {
  const response = await fetchFrom(method, path, body);
  return response.status === 204 ? null : response.json();
}

export const get = (path) => json("GET", path);
export const post = (path, body) => json("POST", path, body);
export const remove = (path) => json("DELETE", path);

// A browser cannot set Authorization on a WebSocket, so the token goes as a subprotocol.
export function openSocket(path) {
  const encoded = btoa(token).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return new WebSocket(new URL(path, BASE).href.replace(/^http/, "ws"), ["sipua", `bearer.${encoded}`]);
}

// Pass on each event after `seq` once, across broken connections. After `onOpen`, read the state
// afresh: the server may have been restarted, and then it cannot replay what was missed.
export function followEvents(seq, {onOpen, onEvent, onClose}) {
  (function connect() {
    const socket = openSocket(`events?since=${seq}`);
    socket.onopen = onOpen;
    socket.onmessage = ({data}) => {
      const event = JSON.parse(data);
      seq = event.seq;
      onEvent(event);
    };
    socket.onclose = () => {
      onClose();
      setTimeout(connect, RETRY);
    };
  })();
}

// Make a reader run one at a time, and at most five times a second however many events ask for it.
// The promise is of a run that began after the call.
export function paced(read) {
  let rested = Promise.resolve(), waiting = null;
  return () => {
    if (waiting) return waiting;
    const run = waiting = rested.then(() => {
      waiting = null;
      return read();
    });
    rested = run.catch(() => {}).then(() => new Promise((resolve) => setTimeout(resolve, 200)));
    return run;
  };
}
