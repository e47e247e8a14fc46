// Drawing. What a peer or the server says goes into the page as text, and never as markup.

export const $ = (selector, within = document) => within.querySelector(selector);

// Text that has not changed is left alone, or a screen reader would say it again.
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// Set the text of the elements that have these classes.
export function fill(row, texts) {
  for (const [name, text] of Object.entries(texts)) write($(`.${name}`, row), text);
}

// Give the buttons that have these classes their actions. One without an action is hidden.
export function offer(row, actions) {
  for (const [name, action] of Object.entries(actions)) {
    const button = $(`.${name}`, row);
    button.hidden = !action;
    button.onclick = action ? () => attempt(action, button) : null;
  }
}

// Make a list show the items, which each have an `id`. A row stays as long as its item does, so
// that no click, focus or typed text is lost.
export function drawList(list, template, items, draw) {
  const ids = new Set(items.map((item) => item.id));
  const rows = new Map([...list.children].map((row) => [row.dataset.id, row]));
  for (const [id, row] of rows) if (!ids.has(id)) row.remove();
  items.forEach((item, place) => {
    const row = rows.get(item.id) ?? $(template).content.firstElementChild.cloneNode(true);
    row.dataset.id = item.id;
    draw(row, item);
    if (list.children[place] !== row) list.insertBefore(row, list.children[place] ?? null);
  });
}

// Draw, and if that takes away the control that has the focus, give the focus to what was around it.
export function keepingFocus(draw) {
  const focused = document.activeElement, around = [focused.closest("li"), focused.closest("section")];
  draw();
  if (focused.getClientRects().length) return;
  const heir = around.find((element) => element?.isConnected);
  if (!heir) return;
  heir.tabIndex = -1;
  heir.focus({preventScroll: true});
}

export function notify(selector, text) {
  write($(`${selector} span`), text);
  $(selector).hidden = !text;
}

const busy = new WeakMap(); // For each control that is at work, what it said when it was used.

// Do what the person asked for, and say why if it fails. A double click does it once.
export async function attempt(action, control = {textContent: ""}) {
  if (busy.get(control) === control.textContent) return;
  busy.set(control, control.textContent);
  notify("#problem", "");
  try {
    await action();
  } catch (error) {
    notify("#problem", sentence(error.message));
  } finally {
    busy.delete(control);
  }
}

export function onSubmit(form, action) {
  form.onsubmit = (event) => {
    event.preventDefault();
    attempt(() => action(Object.fromEntries(new FormData(form)), event.submitter), form);
  };
}

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const sentence = (text) => capital(text) + (/[^.?!]$/.test(text) ? "." : "");
export const address = (uri) => uri.replace(/^(sips?|tel):|;.*/g, "");
export const user = (uri) => address(uri).split("@")[0];

export function clock(seconds) {
  return `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
}
