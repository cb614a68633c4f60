// Loads the page again if one of its files did not arrive. Chromium drops the requests under way
// whenever a network interface appears, as happens all the while that containers are starting.

addEventListener(
  "error",
  ({ target }) => {
    if (!target.matches?.("script, [rel=stylesheet]")) return;
    const retry = () => setTimeout(() => fetch("health").then(() => location.reload(), retry), 2000);
    retry();
  },
  true,
);
