//! What every command's files have in common: encodings, formats, limits and pipes.

use std::fs::File;

use serde_json::json;

use super::rig::*;

const ONE_SHOTS: [&str; 3] = [
    "scope --inventory inventory.json --rules FILE",
    "scope --rules rules.yaml --cluster prod --detail HIGH --inventory FILE",
    "credentials --namespace shop --service-account builder --image reg.acme.test/shop/cart --objects FILE",
];
const RULES: &str = ONE_SHOTS[0];
const INVENTORY: &str = ONE_SHOTS[1];
const OBJECTS: &str = ONE_SHOTS[2];

fn dir() -> Dir {
    Dir::new().with_fixture("inventory.json").with_fixture("rules.yaml")
}

fn read(command: &str, contents: impl AsRef<[u8]>) -> Exit {
    dir().with("FILE", contents).run(command)
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn a_file_as_people_save_it_gives_the_clean_files_result() {
    for (command, name) in [
        (RULES, "rules.yaml"),
        (INVENTORY, "inventory.json"),
        (INVENTORY, "namespaces.yaml"),
        (OBJECTS, "objects.json"),
        (OBJECTS, "objects.yaml"),
    ] {
        let clean = fixture(name);
        let expected = read(command, &clean).json();
        let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        for saved in [
            windows.clone().into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            utf16(&windows, u16::to_le_bytes),
            utf16(&windows, u16::to_be_bytes),
            utf16(&clean, u16::to_le_bytes),
            format!("\n\n{}", clean.trim_end()).into_bytes(),
        ] {
            assert_eq!(read(command, saved).json(), expected, "{name}");
        }
    }
}

#[test]
fn files_joined_with_cat_may_each_have_a_byte_order_mark() {
    for part in [fixture("objects.json"), format!("---\n{}", fixture("objects.yaml"))] {
        let joined = format!("\u{feff}{part}").repeat(2);
        assert_eq!(read(OBJECTS, joined).json()[0]["username"], "zoë");
    }
}

#[test]
fn other_encodings_are_refused_with_the_fix() {
    read(OBJECTS, b"kind: List\n# caf\xe9\n")
        .failed_with("FILE, line 2, column 6: is not UTF-8 or UTF-16");
    read(OBJECTS, b"\xff\xfe\0\0{\0\0\0}\0\0\0").failed_with("UTF-32");
}

#[test]
fn yaml_scalars_stay_as_they_are_written() {
    let labels = "{é: 1.10, b: 007, c: no, d: True, e: 12e4567, f: 0x1F, g: 2026-03-01, h: &h 1_0, i: *h, 5: }";
    let namespace = format!("# é\nkind: Namespace\nmetadata: {{name: 2024, labels: {labels}}}");
    let report = read(INVENTORY, namespace).json();
    let namespace = &report["clusters"][0]["namespaces"][0];
    assert_eq!(namespace["name"], "2024");
    assert_eq!(
        namespace["labels"],
        json!({"é": "1.10", "b": "007", "c": "no", "d": "True", "e": "12e4567", "f": "0x1F",
               "g": "2026-03-01", "kubernetes.io/metadata.name": "2024", "h": "1_0", "i": "1_0", "5": ""})
    );
}

#[test]
fn a_yaml_name_allows_flow_style_and_still_json() {
    for rules in [
        "{simpleRules: {includedClusters: [prod]}}",
        r#"{"simpleRules":{"includedClusters":["prod"]}}"#,
    ] {
        let exit = dir().with("flow.yml", rules).run(&RULES.replace("FILE", "flow.yml"));
        assert_eq!(exit.json()["clusters"][0]["state"], "INCLUDED");
    }
}

#[test]
fn errors_count_lines_from_the_start_of_the_file() {
    let namespace = "kind: Namespace\nmetadata: {name: a}\n";
    for (contents, message) in [
        (
            format!("%YAML 1.2\n---\n{namespace}...\n---\nkind: [\n  a: b: c\n"),
            "FILE, line 8, column ",
        ),
        (
            format!("{namespace}---\n\n# next\nkind: Namespace\n"),
            "FILE, document at line 6, metadata.name: is missing",
        ),
        ("[]\n[\n  {\"e\": tru }\n]".into(), "FILE, line 3, column 12: bad JSON"),
        ("[]\n[\n".into(), "FILE, document at line 2: bad JSON: line 2 is cut short"),
        ("[] x".into(), "FILE, line 1, column 4: bad JSON"),
    ] {
        read(INVENTORY, contents).failed_with(message);
    }
    dir().run(INVENTORY).failed_with("FILE: cannot be read: No such file");
}

#[test]
fn slips_of_typing_are_named() {
    for (contents, message) in [
        ("kind: namespace", "kind: must be spelt exactly"),
        ("kind: 'Namespace '", "kind: must be spelt exactly"),
        ("kind:\u{a0}List\nitems: []", "no-break space"),
        ("// mine\n{}", "line 1, column 1: bad JSON: it may have no comments"),
    ] {
        read(INVENTORY, contents).failed_with(message);
    }
}

#[test]
fn aliases_that_multiply_are_refused() {
    let mut laughs = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n".to_owned();
    let mut merges = "a0: &a0 {x: x}\n".to_owned();
    for level in 1..30 {
        let below = format!("*a{}, ", level - 1).repeat(9);
        laughs += &format!("a{level}: &a{level} [{below}]\n");
        merges += &format!("a{level}: &a{level} {{<<: [{below}]}}\n");
    }
    let long = format!("a: &a {}\nb: [{}]", "x".repeat(100_000), "*a, ".repeat(50_000));
    for bomb in [laughs, merges, long] {
        for command in ONE_SHOTS {
            read(command, &bomb).failed_with("its aliases multiply it past the limit");
        }
    }
    read(OBJECTS, "a: &a [*a]").failed_with("an alias refers to itself");
}

#[test]
fn nesting_is_allowed_up_to_the_limit_and_refused_past_it() {
    let flow = |depth: usize| "[".repeat(depth - 1) + "1" + &"]".repeat(depth - 1);
    let forms: [&dyn Fn(usize) -> String; 3] = [
        &|depth| format!(r#"{{"kind": "Pod", "spec": {}}}"#, flow(depth)),
        &|depth| format!("kind: Pod\nspec: {}", flow(depth)),
        &|depth| format!("kind: Pod\nspec:\n{}x", "- ".repeat(depth - 1)),
    ];
    for nested in forms {
        assert_eq!(read(OBJECTS, nested(100)).json(), json!([]));
        for depth in [101, 200_000] {
            for command in ONE_SHOTS {
                read(command, nested(depth))
                    .failed_with("is nested too deeply; the limit is 100 levels");
            }
        }
    }
}

#[test]
fn json_may_have_five_million_values_and_no_more() {
    // The object, its kind and the list are three of them.
    let pod =
        |values: usize| format!(r#"{{"kind": "Pod", "spec": [{}0]}}"#, "0,".repeat(values - 4));
    assert_eq!(read(OBJECTS, pod(5_000_000)).json(), json!([]));
    read(OBJECTS, pod(5_000_001))
        .failed_with("is too large; the limit is 5000000 values in a document");
}

#[test]
fn an_oversized_file_is_refused_unread() {
    let dir = dir();
    File::create(dir.path("FILE")).unwrap().set_len(1 << 30).unwrap();
    for command in ONE_SHOTS {
        dir.run(command).failed_with("FILE: is too large; the limit is 256 MiB");
    }
    dir.run("run --config FILE").failed_with("FILE: is too large; the limit is 16 MiB");
}

#[test]
fn an_oversized_pipe_is_refused_before_it_ends() {
    let dir = dir();
    let mut process = Process::spawn(&mut dir.command("run --config -"));
    process.send(vec![b' '; (16 << 20) + 1]);
    process.wait().failed_with("standard input: is too large; the limit is 16 MiB");
}

#[test]
fn a_dash_is_standard_input() {
    let dir = dir();
    let mut process = Process::spawn(&mut dir.command(&OBJECTS.replace("FILE", "-")));
    process.send(fixture("objects.yaml"));
    process.close_input();
    assert_eq!(process.wait().json()[1]["username"], "bob");
    dir.run("scope --inventory - --rules -").failed_with("only one of");
}

#[test]
fn a_closed_pipe_is_no_panic_and_changes_no_exit_code() {
    let config = "cluster.name = 'a'\ninput = { files = ['objects.json'], exit_at_end = true }";
    let dir = dir().with_fixture("objects.json").with("agent.toml", config);
    let closed = || std::io::pipe().unwrap().1;
    for (arguments, code) in [
        (&*RULES.replace("FILE", "rules.yaml"), 0),
        (&RULES.replace("FILE", "rules.yaml --explain"), 0),
        (&OBJECTS.replace("FILE", "objects.json --pull-secret none"), 0),
        (OBJECTS, 1),
        ("run --config agent.toml --listen 127.0.0.1:0", 0),
        ("demo --for 0s --listen 127.0.0.1:0", 0),
        ("--help", 0),
    ] {
        let mut process = Process::spawn(dir.command(arguments).stdout(closed()).stderr(closed()));
        assert_eq!(process.wait().code, code, "{arguments}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_an_error() {
    let (dir, full) = (dir(), File::options().write(true).open("/dev/full").unwrap());
    let mut process =
        Process::spawn(dir.command(&RULES.replace("FILE", "rules.yaml")).stdout(full));
    process.wait().failed_with("cannot write to standard output");
}
