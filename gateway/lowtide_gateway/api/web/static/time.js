// Times are milliseconds since the epoch, and are shown in the chosen zone.

export const HOUR = 3600e3;
export const DAY = 24 * HOUR;
export const OWN_ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;

export let zone;
let wallFormat;
const walls = new Map(); // Intl is slow, and a heat map asks for the same few hours in every row.

// An unknown name stands for the browser's own zone.
export function useZone(name) {
  const fields = { year: "numeric", month: "numeric", day: "numeric", hour: "numeric", minute: "numeric", hourCycle: "h23" };
  try {
    wallFormat = new Intl.DateTimeFormat("en-GB", { ...fields, timeZone: name });
    zone = name;
    walls.clear();
  } catch {
    useZone(OWN_ZONE);
  }
}

// What the zone's clocks show, as the time at which UTC's show the same.
function wall(time) {
  if (!walls.has(time)) {
    const { year, month, day, hour, minute } = Object.fromEntries(wallFormat.formatToParts(time).map((p) => [p.type, +p.value]));
    walls.set(time, Date.UTC(year, month - 1, day, hour, minute));
  }
  return walls.get(time);
}

const offset = (time) => wall(time) - Math.floor(time / 60e3) * 60e3;
export const fromWall = (shown) => shown - offset(shown - offset(shown));

const words = (time) => new Date(wall(time)).toUTCString().replace(",", "").split(" "); // Thu 24 Dec 2026 21:00:00 GMT
export const clock = (time) => words(time)[4].slice(0, 5);
export const weekday = (time) => words(time)[0];
export const date = (time) => `${+words(time)[1]} ${words(time)[2]}`;
export const isoDate = (time) => new Date(wall(time)).toISOString().slice(0, 10);
export const soon = (time) => `${weekday(time)} ${clock(time)}`;

export function moment(time) {
  const year = Math.abs(time - Date.now()) > 180 * DAY ? ` ${words(time)[3]}` : "";
  return `${weekday(time)} ${date(time)}${year}, ${clock(time)}`;
}

// The gateway writes the times in its notes and errors in UTC.
export const inZone = (text) =>
  text.replace(/\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ/g, (found) => (Date.parse(found) ? moment(Date.parse(found)) : found));

export const period = (start, end) => `${moment(start)} to ${isoDate(start) === isoDate(end) ? clock(end) : end - start < 6 * DAY ? soon(end) : moment(end)}`;

export function offsetName(time) {
  const minutes = Math.abs(offset(time)) / 60e3;
  const rest = minutes % 60 ? `:${minutes % 60}` : "";
  return minutes ? `UTC${offset(time) < 0 ? "−" : "+"}${Math.floor(minutes / 60)}${rest}` : "UTC";
}

export function length(elapsed) {
  if (elapsed < HOUR) return `${Math.max(0, Math.round(elapsed / 60e3))} min`;
  return elapsed < 3 * DAY ? `${+(elapsed / HOUR).toFixed(1)} h` : `${Math.round(elapsed / DAY)} days`;
}

// At most `most` round times for an axis. Each has a `label`, and midnights have their `day`.
export function ticks(from, to, most) {
  const rough = (to - from) / Math.max(1, most);
  const every = [1, 2, 3, 6, 12].map((hours) => hours * HOUR).find((one) => one >= rough) ?? Math.ceil(rough / DAY) * DAY;
  const found = [];
  for (let shown = Math.ceil(wall(from) / every) * every; shown <= wall(to); shown += every) {
    const time = fromWall(shown);
    if (wall(time) !== shown || time < from) continue; // The clocks skipped it.
    const day = shown % DAY === 0 && `${weekday(time)} ${+words(time)[1]}`;
    found.push(every < DAY ? { time, label: clock(time), day } : { time, label: date(time), day: every > 14 * DAY ? words(time)[3] : weekday(time) });
  }
  return found;
}

// The JSON forms of the contract's times and durations.
export const stamp = (time) => new Date(time).toISOString();
export const milliseconds = (duration) => parseFloat(duration) * 1e3;
export const duration = (elapsed) => `${Math.round(elapsed / 1e3)}s`;
