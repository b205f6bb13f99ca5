//! The README's example program, run as a user would run it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, mpsc};
use std::time::Duration;

/// Built with no features, as the README's command builds it.
static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    let build = Command::new(env!("CARGO"))
        .args(["build", "--example", "sensor", "--message-format", "json"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    assert!(build.status.success(), "{}", String::from_utf8_lossy(&build.stderr));
    let messages = serde_json::Deserializer::from_slice(&build.stdout).into_iter();
    let program = |message: serde_json::Value| message["executable"].as_str().map(PathBuf::from);
    messages.map(Result::unwrap).filter_map(program).last().unwrap()
});

struct Sensor {
    process: Child,
    lines: mpsc::Receiver<String>,
}

impl Sensor {
    fn start(arguments: &[&str]) -> Self {
        let mut process =
            Command::new(&*PROGRAM).args(arguments).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(process.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || output.lines().try_for_each(|line| sender.send(line.unwrap())));
        Self { process, lines }
    }

    fn line_with(&self, wanted: &str) -> String {
        let lines = std::iter::from_fn(|| self.lines.recv_timeout(Duration::from_secs(60)).ok());
        let found = lines.take(100_000).find(|line| line.contains(wanted));
        found.unwrap_or_else(|| panic!("the sensor never printed {wanted:?}"))
    }

    fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Checks that it ends well with its books balanced, and gives what it published.
    fn finish(mut self) -> u64 {
        self.line_with("shutdown: clean");
        let books = self.line_with("published");
        let numbers = books.split([' ', ',']).filter_map(|word| word.parse().ok());
        let [published, handled, lost] = numbers.collect::<Vec<u64>>()[..] else {
            panic!("unreadable books: {books}");
        };
        assert_eq!((handled, lost), (published, 0));
        assert!(self.process.wait().unwrap().success());
        published
    }
}

impl Drop for Sensor {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
#[ignore = "needs promtool, and builds the example"]
fn the_sensor_sees_a_real_process_serves_valid_metrics_and_drains_on_sigterm() {
    let sensor = Sensor::start(&["--listen", "127.0.0.1:0"]);
    let banner = sensor.line_with("http://");
    let address = banner.split('/').nth(2).unwrap();

    let mut shell = Command::new("sh").stdin(Stdio::piped()).spawn().unwrap();
    sensor.line_with(&format!("(pid {})", shell.id()));
    shell.wait().unwrap();

    let mut connection = TcpStream::connect(address).unwrap();
    connection.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    connection.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    connection.read_to_string(&mut response).unwrap();
    let (_, scrape) = response.split_once("\r\n\r\n").unwrap();
    assert!(scrape.contains("\npubsub_consumers_current{lane_id=\"output\",topic=\"alerts\"} 1\n"));
    let mut promtool =
        Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(scrape.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());

    sensor.signal("TERM");
    assert!(sensor.finish() >= 2);
}

#[test]
#[ignore = "builds the example"]
fn the_sensor_stops_by_itself_when_its_time_is_up() {
    Sensor::start(&["--for", "300ms"]).finish();
}

#[test]
#[ignore = "builds the example"]
fn the_sensor_drains_on_ctrl_c() {
    let sensor = Sensor::start(&[]);
    let mut shell = Command::new("sh").stdin(Stdio::piped()).spawn().unwrap();
    sensor.line_with(&format!("(pid {})", shell.id()));
    shell.wait().unwrap();

    sensor.signal("INT");
    assert!(sensor.finish() >= 2);
}
