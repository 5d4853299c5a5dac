// Calls the gateway's RPCs as JSON.

const KEPT_MILLISECONDS = 30e3;
const answers = new Map();

// Rejects with an Error that has the HTTP `status`, if the gateway answered.
async function call(method, body) {
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`api/${method}`, { method: "POST", headers, body }).catch(() => {
    throw new Error("The gateway does not answer.");
  });
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => ({})); // A proxy's errors are not JSON.
  throw Object.assign(new Error(problem.detail ?? `The gateway answered ${response.status}.`), { status: response.status });
}

// Answers are kept for a moment, so that redrawing a view asks only for what is new.
export function ask(method, request = {}) {
  const body = JSON.stringify(request);
  const key = method + body;
  if (!answers.has(key)) {
    const answer = call(method, body);
    const forget = () => answers.get(key) === answer && answers.delete(key);
    answers.set(key, answer);
    answer.then(() => setTimeout(forget, KEPT_MILLISECONDS), forget);
  }
  return answers.get(key);
}

export const hasToken = () => Boolean(sessionStorage.getItem("token"));

export function useToken(token) {
  sessionStorage.setItem("token", token);
  answers.clear();
}
