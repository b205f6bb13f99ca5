//! The status page: one document with no data in it, which polls `snapshot.json`.

use std::sync::LazyLock;

use axum::http::header;
use axum::response::{Html, IntoResponse, Response};

const SCRIPT: &str = concat!(
    include_str!("dom.js"),
    include_str!("model.js"),
    include_str!("widgets.js"),
    include_str!("summary.js"),
    include_str!("graph.js"),
    include_str!("tables.js"),
    include_str!("main.js"),
);

/// The browser loads nothing from elsewhere, and refuses to turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
                      connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

static PAGE: LazyLock<String> = LazyLock::new(|| {
    include_str!("index.html")
        .replace("/* style */", include_str!("style.css"))
        .replace("/* script */", SCRIPT)
});

pub(super) fn response() -> Response {
    ([(header::CONTENT_SECURITY_POLICY, POLICY)], Html(PAGE.as_str())).into_response()
}
