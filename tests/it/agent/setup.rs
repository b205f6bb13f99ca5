//! `run`: its configuration.

use std::net::TcpListener;

use serde_json::Value;

use super::rig::*;

const CLUSTER: &str = "cluster.name = 'prod'\n";

fn refused(config: &str) -> Exit {
    Dir::new().with("agent.toml", config).run("run --config agent.toml --listen 127.0.0.1:0")
}

/// Its lines, with each key that is commented out brought in.
fn whole_sample(nats_server: &str) -> Vec<String> {
    let sample = in_repository("docs/agent.toml").replace("127.0.0.1:4222", nats_server);
    let is_setting = |text: &&str| text.starts_with('[') || text.split(' ').nth(1) == Some("=");
    let lines =
        sample.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line));
    lines.map(str::to_owned).collect()
}

#[test]
fn any_key_of_the_sample_misspelt_is_an_error_with_its_line() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let sample = whole_sample(&silent.local_addr().unwrap().to_string());
    let mut tried = 0;
    for (index, line) in sample.iter().enumerate() {
        let Some((key, _)) = line.split_once(" = ").filter(|(key, _)| !key.contains(' ')) else {
            continue;
        };
        let mut misspelt = sample.clone();
        misspelt[index].insert(0, 'x');
        let message = format!("agent.toml, line {}, column 1: unknown field `x{key}`", index + 1);
        refused(&misspelt.join("\n")).failed_with(&message);
        tried += 1;
    }
    assert!(tried > 25, "{tried}");
}

#[test]
fn a_bad_setting_is_an_error_that_names_it() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let server = silent.local_addr().unwrap();
    for (setting, message) in [
        ("grace = '10'", "line 2, column 9: not a time such as"),
        ("[htp]", "line 2, column 2: unknown field `htp`"),
        (
            "[scopes.a]\nincludedNamespaces = [{ clusterName = 'a' }]",
            "line 2, column 1: invalid rules",
        ),
        ("[certificates.'../a']\nnames = ['a']", "line 2, column 15: this names a directory"),
        (
            "[certificates.a]\nnames = ['a']\nfollow = 'b'",
            "line 2, column 1: a certificate needs either",
        ),
        ("[certificates.a]\nnames = ['a']\nlifetime = '1s'", "[certificates.a]: "),
        ("input.files = ['absent.yaml']", "absent.yaml: cannot be read"),
        ("http.token_file = 'absent'", "absent: cannot be read"),
        (&format!("nats.url = '{server}'"), "[nats]: give `export_inventory`"),
        (
            &format!("nats.url = 'nats://a:{PASSWORD}@{server}'"),
            "line 2, column 12: must hold no login",
        ),
        (
            &format!("nats = 'nats://a:{PASSWORD}@{server}'"),
            "invalid type: string, expected a table",
        ),
        (&format!("http.token = '{PASSWORD}'"), "unknown field `token`"),
        (&format!("http.token_file = {PASSWORD}"), "line 2, column 19: "),
    ] {
        refused(&format!("{CLUSTER}{setting}")).failed_with(message);
    }
    refused("").failed_with("missing field `cluster`");
}

#[test]
fn an_address_that_cannot_be_served_is_an_error_in_the_logs_format() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let dir = Dir::new().with("agent.toml", CLUSTER);
    for (address, message) in [
        (taken.local_addr().unwrap().to_string(), "in use"),
        ("0.0.0.0:0".into(), "set `token_file`, or `without_token = true`"),
    ] {
        let exit = dir.run(&format!(
            "run --config agent.toml --log-format json --log-level error --listen {address}"
        ));
        exit.failed_with(message);
        assert_eq!(serde_json::from_str::<Value>(&exit.stderr).unwrap()["level"], "ERROR");
    }
}

#[test]
fn a_configuration_with_no_input_gets_a_warning() {
    let dir = Dir::new().with("agent.toml", CLUSTER);
    dir.start_agent().process.logs("set `input.files` or `input.stdin`");
}

#[test]
fn a_token_guards_the_scope_endpoint() {
    let config = format!("\u{feff}{CLUSTER}http.token_file = 'token'").replace('\n', "\r\n");
    let config = Vec::from_iter(config.encode_utf16().flat_map(u16::to_le_bytes));
    let dir =
        Dir::new().with("agent.toml", config).with("token", format!("\u{feff}{PASSWORD}\r\n"));
    let mut agent = dir.start_agent();
    let ask = |agent: &Agent| {
        agent.request("v1/computeeffectiveaccessscope", Some(r#"{"simpleRules":{}}"#)).0
    };
    assert_eq!(ask(&agent), 401);
    agent.token = Some(PASSWORD);
    assert_eq!(ask(&agent), 200);
    agent.terminate().succeeded();
}

#[test]
fn certificates_share_a_ca_survive_a_restart_and_can_be_followed() {
    let issued =
        format!("{CLUSTER}certificates.a.names = ['a.test']\ncertificates.b.names = ['b.test']\n");
    let dir = Dir::new().with("agent.toml", &issued);
    let file =
        |dir: &Dir, name| std::fs::read(dir.path(&format!("state/certificates/{name}"))).unwrap();
    dir.start_agent().terminate().succeeded();
    let first = file(&dir, "a/tls.crt");
    assert_eq!(file(&dir, "a/ca.crt"), file(&dir, "b/ca.crt"));

    let dir = dir.with("agent.toml", issued + "certificates.c.follow = 'state/certificates/a'");
    let agent = dir.start_agent();
    let expiry =
        |name| agent.metric(&format!(r#"certs_expiry_timestamp_seconds{{certificate="{name}"}}"#));
    eventually("the follower has it", || expiry("c") == expiry("a"));
    assert_eq!(file(&dir, "a/tls.crt"), first);
}
