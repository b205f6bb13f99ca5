// Polls the snapshot, and asks for the token if the server does.

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
// The routes may be nested under a path, with or without its last slash.
const SNAPSHOT_URL = `${location.origin}${location.pathname.replace(/\/?$/, "/")}snapshot.json`;

const main = document.querySelector("main");
let latest = null;
// Kept in memory only, where no other page of this origin can read it.
let token = null;

function render() {
  if (!latest) return;
  showSummary(latest);
  showGraph(latest);
  showTables(latest, byId("filter").value);
}

async function poll() {
  try {
    const response = await fetch(SNAPSHOT_URL, {
      headers: token == null ? {} : { Authorization: `Bearer ${token}` },
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    if (response.status === 401) return askForToken();
    if (!response.ok) throw new Error((await response.text()).trim() || `status ${response.status}`);
    latest = digest(await response.json(), latest);
    main.hidden = false;
    showOffline(null);
    render();
  } catch (error) {
    showOffline(error);
  }
  setTimeout(poll, POLL_MS);
}

function showOffline(error) {
  byId("offline").hidden = !error;
  main.classList.toggle("stale", Boolean(error));
  if (!error) return;
  const time = latest && new Date(latest.timestamp_seconds * 1000).toLocaleTimeString();
  show(byId("offline"), `No fresh figures: ${error.message}.`, time && ` These are from ${time}.`);
  show(byId("health"), badge({ label: "No answer", tone: "bad" }));
  document.title = "No answer · lanebus";
}

function askForToken() {
  showOffline(null);
  show(byId("health"));
  main.hidden = true;
  byId("refused").hidden = token == null;
  byId("login").hidden = false;
  byId("token").focus();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // `fetch` throws on what a header cannot hold, so that becomes something the server will refuse.
  token = byId("token").value.trim().replace(/[^!-~]/gu, " ?");
  byId("login").reset();
  byId("login").hidden = true;
  poll();
});
byId("filter").addEventListener("input", render);
addEventListener("resize", render);
poll();
