//! Headless Chromium, driven over WebDriver.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use lanebus::http::Server;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::rig::{Program, client, eventually};

const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--hide-scrollbars",
];

pub(super) struct Browser {
    session: String,
    _driver: Program,
    _profile: TempDir,
}

impl Browser {
    pub(super) fn start() -> Self {
        let mut command = Command::new("chromedriver");
        command.arg("--port=0");
        let driver = Program::start(command, "started successfully on port ");

        let profile = tempfile::tempdir().unwrap();
        let mut flags = FLAGS.map(String::from).to_vec();
        flags.push(format!("--user-data-dir={}", profile.path().display()));
        // Chromium will not start its sandbox as root.
        if profile.path().metadata().unwrap().uid() == 0 {
            flags.push("--no-sandbox".into());
        }
        let wanted =
            json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "ALL"}});
        let sessions = format!("{}/session", driver.url);
        let session = post(&sessions, json!({"capabilities": {"alwaysMatch": wanted}}));
        let browser = Self {
            session: format!("{sessions}/{}", session["sessionId"].as_str().unwrap()),
            _driver: driver,
            _profile: profile,
        };
        browser.resize(1360, 900);
        browser
    }

    fn command(&self, path: &str, body: Value) -> Value {
        post(&format!("{}/{path}", self.session), body)
    }

    fn devtools(&self, method: &str, parameters: Value) -> Value {
        self.command("goog/cdp/execute", json!({"cmd": method, "params": parameters}))
    }

    pub(super) fn open(&self, server: &Server, path: &str) {
        self.command("url", json!({"url": format!("http://{}{path}", server.local_addr())}));
    }

    pub(super) fn resize(&self, width: u32, height: u32) {
        let screen =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", screen);
    }

    pub(super) fn prefer(&self, scheme: &str) {
        let media = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.devtools("Emulation.setEmulatedMedia", media);
    }

    /// Runs the body of a function.
    pub(super) fn run(&self, script: &str) -> Value {
        self.command("execute/sync", json!({"script": script, "args": []}))
    }

    /// The text of each visible element that matches.
    pub(super) fn texts(&self, selector: &str) -> Vec<String> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let script =
            format!("return {all}.filter(e => e.checkVisibility()).map(e => e.textContent)");
        serde_json::from_value(self.run(&script)).unwrap()
    }

    #[track_caller]
    pub(super) fn await_text(&self, selector: &str, part: &str) {
        eventually(&format!("{selector} shows {part:?}"), || {
            self.texts(selector).iter().any(|text| text.contains(part))
        });
    }

    pub(super) fn type_into(&self, selector: &str, keys: &str) {
        let found = self.command("element", json!({"using": "css selector", "value": selector}));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.command(&format!("element/{id}/value"), json!({"text": keys}));
    }

    /// What the console has had since the last call: errors, and loads that were blocked or failed.
    pub(super) fn console(&self) -> Value {
        self.command("se/log", json!({"type": "browser"}))
    }

    /// Saves the whole page in `target/tmp`.
    pub(super) fn screenshot(&self, name: &str) {
        let page = self.run(
            "const {width, height} = document.documentElement.getBoundingClientRect();
             return {x: 0, y: 0, width, height, scale: 1}",
        );
        let shot = self.devtools(
            "Page.captureScreenshot",
            json!({"clip": page, "captureBeyondViewport": true}),
        );
        let png = BASE64_STANDARD.decode(shot["data"].as_str().unwrap()).unwrap();
        std::fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name), png).unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Killing the driver would leave the browser running.
        _ = client().delete(&self.session).call();
    }
}

fn post(url: &str, body: Value) -> Value {
    let mut response = client().post(url).send(body.to_string()).unwrap();
    let text = response.body_mut().read_to_string().unwrap();
    assert!(response.status().is_success(), "{url}: {text}");
    serde_json::from_str::<Value>(&text).unwrap()["value"].take()
}
