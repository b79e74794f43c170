// Keeps the page fresh. It asks for its own address again, and changes only what differs, so that a selection,
// the scroll position and the keyboard's focus all stay. cluster/page_handler.py is the other end.

const lostNotice = document.getElementById("lost");
const RETRY_PAUSE = 2000; // ms
// The server answers within 10 s, even with no news.
const LONGEST_WAIT = 30000; // ms

// The latest view from the server, as <main>. It is ahead of the page while something there is selected.
let latest = null;

function isSelected(element) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.containsNode(element, true);
}

// Make a node of the page equal to its counterpart in a new view.
function patch(node, wanted) {
  if (node.isEqualNode(wanted)) return;
  if (node.nodeName !== wanted.nodeName) return node.replaceWith(wanted.cloneNode(true));
  if (node.nodeType !== Node.ELEMENT_NODE) {
    node.data = wanted.data;
    return;
  }
  // Rows move as louder candidates come, and the user would copy another number than the one that they selected.
  if (node.matches(".scroll") && isSelected(node)) return node.setAttribute("data-held", "");

  for (const name of node.getAttributeNames()) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  const children = [...node.childNodes];
  wanted.childNodes.forEach((child, index) => {
    if (index < children.length) patch(children[index], child);
    else node.append(child.cloneNode(true));
  });
  for (const child of children.slice(wanted.childNodes.length)) child.remove();
}

function showLatest() {
  decorate(latest);
  patch(main.firstElementChild, latest.firstElementChild);
}

// Fetch and show the version that follows the one with this ETag. Returns the ETag of what is now shown.
async function refresh(etag) {
  const headers = etag ? { "If-None-Match": etag } : {};
  const answer = await fetch(location.href, { cache: "no-store", headers, signal: AbortSignal.timeout(LONGEST_WAIT) });
  if (answer.status === 304) return etag;
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  // An error page, or a proxy's login form, is not our page.
  if (!answer.ok || !page.querySelector("main > .bwdask")) throw new Error("The answer holds no run.");
  document.title = page.title;
  latest = page.querySelector("main");
  showLatest();
  return answer.headers.get("ETag");
}

async function keepFresh() {
  let etag = null;
  let failures = 0;
  while (true) {
    const previous = etag;
    const began = performance.now();
    try {
      etag = await refresh(etag);
      failures = 0;
    } catch {
      failures += 1;
    }
    // A run that has said how it ended is expected to be gone. The page goes on asking, in case it is resumed.
    lostNotice.hidden = failures < 2 || main.querySelector(".ending") !== null;
    // Pause only after a quick answer with no news: browsers slow the timers of a background tab to once a minute.
    const wasQuick = performance.now() - began < RETRY_PAUSE;
    if (etag === previous && wasQuick) await new Promise((resolve) => setTimeout(resolve, RETRY_PAUSE));
  }
}

document.addEventListener("selectionchange", () => {
  if (main.querySelector("[data-held]")) showLatest();
});
keepFresh();
