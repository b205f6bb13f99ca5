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

    /// The lines up to the first that has `wanted`, which is the last of them.
    fn lines_until(&self, wanted: &str) -> Vec<String> {
        let lines = std::iter::from_fn(|| self.lines.recv_timeout(Duration::from_secs(60)).ok());
        let mut read = Vec::new();
        for line in lines.take(100_000) {
            let is_last = line.contains(wanted);
            read.push(line);
            if is_last {
                return read;
            }
        }
        panic!("the sensor never printed {wanted:?}")
    }

    fn line_with(&self, wanted: &str) -> String {
        self.lines_until(wanted).pop().unwrap()
    }

    /// Starts a shell, which runs until it is waited for, and waits for its alert.
    fn sees_a_shell(&self) -> Child {
        let shell = Command::new("sh").stdin(Stdio::piped()).spawn().unwrap();
        self.line_with(&format!("(pid {})", shell.id()));
        shell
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

    sensor.sees_a_shell().wait().unwrap();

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
    sensor.sees_a_shell().wait().unwrap();

    sensor.signal("INT");
    assert!(sensor.finish() >= 2);
}

#[test]
#[ignore = "builds the example"]
fn the_sensor_ends_by_shipping_the_suspects_that_have_not_exited() {
    let sensor = Sensor::start(&[]);
    let mut exited = sensor.sees_a_shell();
    exited.wait().unwrap();
    // The look that finds the second began after that exit, so the detector has heard of it.
    let survivors = [sensor.sees_a_shell(), sensor.sees_a_shell()];

    sensor.signal("TERM");
    let lines = sensor.lines_until("shutdown: clean");
    let is_reported = |shell: &Child| {
        let pid = format!("(pid {})", shell.id());
        lines.iter().any(|line| line.starts_with("alert: still running") && line.ends_with(&pid))
    };
    assert!(survivors.iter().all(is_reported) && !is_reported(&exited), "{lines:#?}");
    for mut shell in survivors {
        shell.wait().unwrap();
    }
}

#[test]
#[ignore = "builds the example"]
fn the_sensor_ships_every_alert_in_a_batch() {
    let sensor = Sensor::start(&[]);
    // So that there is an alert, whatever else runs on this machine.
    let mut shell = Command::new("sh").stdin(Stdio::piped()).spawn().unwrap();
    let mut lines = sensor.lines_until(&format!("(pid {})", shell.id()));
    sensor.signal("TERM");
    lines.extend(sensor.lines_until("shutdown: clean"));
    shell.wait().unwrap();

    let sizes = lines.iter().filter_map(|line| line.strip_prefix("shipping a batch of "));
    let sizes: Vec<usize> = sizes.map(|size| size.parse().unwrap()).collect();
    let alerts = lines.iter().filter(|line| line.starts_with("alert: ")).count();
    assert!(sizes.iter().all(|size| (1..=100).contains(size)), "{sizes:?}");
    assert_eq!(sizes.iter().sum::<usize>(), alerts);
}
