//! Starts the binary, talks to it, and checks that nothing it writes holds the password.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use serde_json::{Value, json};
use tempfile::TempDir;

/// The one password of every fixture.
pub(super) const PASSWORD: &str = "s3cr3t-pw";
/// It as part of `bob`'s `auth` field.
const ENCODED_PASSWORD: &str = "czNjcjN0LXB3";
pub(super) const IMAGE: &str = "reg.acme.test/shop/cart:1.2";

pub(super) const SCOPE_ROUTE: &str = "v1/computeeffectiveaccessscope";
pub(super) const NO_RULES: &str = r#"{"simpleRules":{}}"#;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) fn in_repository(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

pub(super) fn fixture(name: &str) -> String {
    in_repository(&format!("tests/data/agent/{name}"))
}

#[track_caller]
pub(super) fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// For what another process does with no event to wait on.
#[track_caller]
pub(super) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A watch event for a namespace whose UID is `uid-NAME`.
pub(super) fn namespace_event(event_type: &str, name: &str, stage: &str) -> Value {
    let metadata = json!({"name": name, "uid": format!("uid-{name}"), "labels": {"stage": stage}});
    json!({"type": event_type, "object": {"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}})
}

/// A working directory.
pub(super) struct Dir(TempDir);

impl Dir {
    pub(super) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(super) fn with(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
        self
    }

    pub(super) fn with_fixture(self, name: &str) -> Self {
        self.with(name, fixture(name))
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `arguments` are split at spaces.
    pub(super) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_lanebus-agent"));
        command
            .args(arguments.split_whitespace())
            .current_dir(&self.0)
            .env("TMPDIR", self.0.path());
        // It must find no cluster but a test's own.
        command
            .env("HOME", self.0.path())
            .env_remove("KUBECONFIG")
            .env_remove("KUBERNETES_SERVICE_HOST");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub(super) fn run(&self, arguments: &str) -> Exit {
        let mut process = Process::spawn(&mut self.command(arguments));
        process.close_input();
        process.wait()
    }

    /// `run` on `agent.toml`, once it has said that it is ready.
    pub(super) fn start_agent(&self) -> Agent {
        self.start("run --config agent.toml --listen 127.0.0.1:0")
    }

    pub(super) fn start(&self, arguments: &str) -> Agent {
        Agent::of(Process::spawn(&mut self.command(arguments)))
    }
}

/// The lines of a pipe.
struct Lines {
    incoming: Receiver<String>,
    seen: String,
}

impl Lines {
    fn of(pipe: Option<impl Read + Send + 'static>) -> Self {
        let (sender, incoming) = crossbeam_channel::unbounded();
        if let Some(pipe) = pipe {
            let mut lines = BufReader::new(pipe).lines();
            std::thread::spawn(move || lines.try_for_each(|line| sender.send(line.unwrap())));
        }
        Self { incoming, seen: String::new() }
    }

    /// The next line with `part` in it, or `None` if the pipe closes first.
    fn find(&mut self, part: &str) -> Option<String> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let line = match self.incoming.recv_deadline(deadline) {
                Ok(line) => line + "\n",
                Err(RecvTimeoutError::Disconnected) => return None,
                Err(RecvTimeoutError::Timeout) => panic!("no {part:?} after:\n{}", self.seen),
            };
            assert_keeps_secrets(&line);
            assert!(!line.contains("panicked"), "{line}");
            self.seen += &line;
            if line.contains(part) {
                return Some(line);
            }
        }
    }

    fn all(&mut self) -> String {
        while self.find("\n").is_some() {}
        self.seen.clone()
    }
}

fn assert_keeps_secrets(text: &str) {
    assert!(
        !text.contains(PASSWORD) && !text.contains(ENCODED_PASSWORD),
        "a password is in {text}"
    );
}

/// Killed when dropped.
pub(super) struct Process {
    child: Child,
    stdout: Lines,
    stderr: Lines,
}

impl Process {
    pub(super) fn spawn(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap();
        let (stdout, stderr) = (Lines::of(child.stdout.take()), Lines::of(child.stderr.take()));
        Self { child, stdout, stderr }
    }

    pub(super) fn send(&mut self, input: impl AsRef<[u8]>) {
        self.child.stdin.as_mut().unwrap().write_all(input.as_ref()).unwrap();
    }

    pub(super) fn close_input(&mut self) {
        self.child.stdin = None;
    }

    /// The next line on standard error with `part` in it.
    #[track_caller]
    pub(super) fn logs(&mut self, part: &str) -> String {
        let line = self.stderr.find(part);
        line.unwrap_or_else(|| panic!("it ended with no {part:?}:\n{}", self.stderr.seen))
    }

    #[track_caller]
    pub(super) fn prints(&mut self, part: &str) {
        assert!(self.stdout.find(part).is_some(), "it ended with no {part:?}");
    }

    pub(super) fn signal(&self, name: &str) {
        Self::kill(&format!("-{name} {}", self.child.id()));
    }

    /// For one that leads a process group.
    pub(super) fn signal_group(&self, name: &str) {
        Self::kill(&format!("-{name} -{}", self.child.id()));
    }

    fn kill(arguments: &str) {
        let kill = format!("kill {arguments}");
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub(super) fn wait(&mut self) -> Exit {
        let (stdout, stderr) = (self.stdout.all(), self.stderr.all());
        eventually("it exits", || self.child.try_wait().unwrap().is_some());
        let status = self.child.wait().unwrap();
        let code = status.code().unwrap_or_else(|| panic!("{status}:\n{stderr}"));
        Exit { code, stdout, stderr }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[derive(Debug)]
pub(super) struct Exit {
    pub(super) code: i32,
    pub(super) stdout: String,
    pub(super) stderr: String,
}

impl Exit {
    #[track_caller]
    pub(super) fn succeeded(self) -> Self {
        assert_eq!(self.code, 0, "{}", self.stderr);
        self
    }

    #[track_caller]
    pub(super) fn json(&self) -> Value {
        assert_eq!(self.code, 0, "{}", self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    pub(super) fn failed_with(&self, message: &str) {
        assert_eq!((self.code, self.stdout.as_str()), (1, ""), "{}", self.stderr);
        assert_has(&self.stderr, message);
    }
}

/// `run` or `demo`, serving.
pub(super) struct Agent {
    pub(super) process: Process,
    url: String,
    pub(super) token: Option<&'static str>,
}

impl Agent {
    /// Waits for it to print its address.
    pub(super) fn of(mut process: Process) -> Self {
        let Some(line) = process.stdout.find("status page: ") else {
            panic!("it did not start: {:?}", process.wait());
        };
        let url = line.trim_start_matches("status page: ").trim().to_owned();
        Self { process, url, token: None }
    }

    #[track_caller]
    pub(super) fn becomes_ready(&self) {
        eventually("it is ready", || self.request("readyz", None).0 == 200);
    }

    #[track_caller]
    pub(super) fn becomes_unready(&self, cause: &str) {
        eventually(
            cause,
            || matches!(self.request("readyz", None), (503, why) if why.contains(cause)),
        );
    }
    /// A POST if there is a body.
    pub(super) fn request(&self, path: &str, body: Option<&str>) -> (u16, String) {
        let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
        let client: ureq::Agent = config.timeout_global(Some(PATIENCE)).build().into();
        let url = format!("{}{path}", self.url);
        let bearer = format!("Bearer {}", self.token.unwrap_or("none"));
        let answer = match body {
            Some(body) => client.post(url).header("authorization", bearer).send(body),
            None => client.get(url).header("authorization", bearer).call(),
        };
        let mut answer = answer.unwrap();
        let text = answer.body_mut().read_to_string().unwrap();
        assert_keeps_secrets(&text);
        (answer.status().as_u16(), text)
    }

    pub(super) fn metric(&self, series: &str) -> f64 {
        let (_, metrics) = self.request("metrics", None);
        let value = |line: &str| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok();
        (metrics.lines().find_map(value)).unwrap_or_else(|| panic!("no {series} in\n{metrics}"))
    }

    /// Each namespace that the scope endpoint knows, as `cluster/namespace ID`.
    pub(super) fn namespaces(&self) -> Vec<String> {
        let (mut status, mut body) = (0, String::new());
        eventually("its first list is whole", || {
            (status, body) = self.request(SCOPE_ROUTE, Some(NO_RULES));
            status != 503
        });
        assert_eq!(status, 200, "{body}");
        let report: Value = serde_json::from_str(&body).unwrap();
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let mut all = Vec::new();
        for cluster in report["clusters"].as_array().unwrap() {
            for each in cluster["namespaces"].as_array().unwrap() {
                all.push(format!(
                    "{}/{} {}",
                    text(&cluster["name"]),
                    text(&each["name"]),
                    text(&each["id"])
                ));
            }
        }
        all
    }

    #[track_caller]
    pub(super) fn comes_to_know(&self, namespaces: &[&str]) {
        eventually(&format!("it knows just {namespaces:?}"), || self.namespaces() == namespaces);
    }

    pub(super) fn terminate(mut self) -> Exit {
        self.process.signal("TERM");
        self.process.wait()
    }
}

pub(super) const WATCHING: &str = r#"
cluster.name = "prod"
input.stdin = true
scopes.live.namespaceLabelSelectors = [{ requirements = [{ key = "stage", op = "IN", values = ["live"] }] }]
"#;

pub(super) fn watching() -> Dir {
    Dir::new().with("agent.toml", WATCHING)
}

/// The series that counts objects with this outcome.
pub(super) fn objects(outcome: &str) -> String {
    format!(r#"agent_objects_total{{outcome="{outcome}"}}"#)
}
